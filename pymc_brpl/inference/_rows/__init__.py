"""Questions about the rows of a fit: their clusters and subgroups, refits, and new rows."""
