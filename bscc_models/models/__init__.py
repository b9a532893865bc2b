"""The zoo: every hierarchy as a plain NumPyro model function."""
