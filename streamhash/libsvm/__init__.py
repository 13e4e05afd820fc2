"""LibSVM text: finding it, decompressing it, parsing it and writing it."""
