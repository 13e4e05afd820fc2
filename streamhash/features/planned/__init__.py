"""A table's features under a plan: from cells to values, and from values to bins and crosses."""
