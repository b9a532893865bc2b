"""The sampler of segments cut from a spanning forest, with a regression in each."""
