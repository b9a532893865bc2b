"""The graph type, its builders and its readers."""
