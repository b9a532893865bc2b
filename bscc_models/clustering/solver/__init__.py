"""Convex clustering by optimisation: its path, and the choice of a penalty."""
