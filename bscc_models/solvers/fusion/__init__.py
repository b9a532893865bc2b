"""Solvers for problems of the form loss + Σ capacity · ‖difference along an edge‖.

`admm` takes any loss. `primal_dual` is its compiled form for convex clustering on large graphs; it
loads Numba, so import it only where it is used.

Arrays here are field-major: node values are (fields, nodes) and edge values (fields, edges), so
that NumPy's inner loops run along the long axis even when there are only two fields.
"""
