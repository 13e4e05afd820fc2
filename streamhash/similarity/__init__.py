"""How alike rows are: estimates, near neighbours and duplicates."""
