"""Convex solvers and the empirical-Bayes pilot."""
