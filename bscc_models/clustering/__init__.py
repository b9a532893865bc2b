"""Clusters of rows: the estimators, the steps of their fits, their checks and their report."""
