"""Regions of a graph: the estimators, the steps of their fits, their checks and their report."""
