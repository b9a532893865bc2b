"""The solvers that the families share."""
