"""From a table to clusters: the metric, the bags, and the levels that the data support."""
