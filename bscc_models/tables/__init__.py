"""From table files to data frames."""
