"""From what the user names to blocks of bytes, whatever their format."""
