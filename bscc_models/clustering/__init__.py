"""What comes before sampling a clustering: the columns, the graph and the empirical-Bayes fit."""
