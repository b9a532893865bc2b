"""Many fits at once: a config becomes a plan, workers run its fits, and a folder keeps them."""
