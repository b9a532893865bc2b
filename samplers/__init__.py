"""NumPyro MCMC kernels in pure JAX, and the runner that drives their chains."""
