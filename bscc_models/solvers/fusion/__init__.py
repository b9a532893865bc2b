"""One solver for every problem of the form loss + Σ capacity · ‖difference along an edge‖.

Arrays here are field-major: node values are (fields, nodes) and edge values (fields, edges), so
that NumPy's inner loops run along the long axis even when there are only two fields.
"""
