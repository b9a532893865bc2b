"""The Bayesian models as they are fitted to a table: fused centres, and the sparse mixture."""
