"""JSON records: one on each line, or all in one array."""
