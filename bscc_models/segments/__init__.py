"""Segments of a regression: the estimators, the steps of their fits, prices and their report."""
