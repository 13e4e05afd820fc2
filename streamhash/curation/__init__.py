"""Copying records by what a model says of them: all with their predictions, or just some."""
