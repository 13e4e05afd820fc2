"""Copying a corpus without its near-duplicate records."""
