"""From blocks of bytes to records and their cells, and from rows back to LibSVM text."""
