"""From draws to partitions, intervals and diagnostics."""
