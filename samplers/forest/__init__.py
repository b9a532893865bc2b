"""Spanning forests, the partitions that their cuts induce, and the moves between partitions.

A forest is an array ``parent`` in which each root is its own parent. A partition is an array
``labels``. The edge from a node to its parent is *cut* when their labels differ, and a node
that is a root or lies just below a cut is the *head* of its cluster.
"""
