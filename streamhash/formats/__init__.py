"""From blocks of bytes to rows, and back."""
