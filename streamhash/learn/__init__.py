"""Linear models on the codes."""
