"""Choosing settings on held-out rows: for `train`, and by a grid search in `tune`."""
