"""Decompression, and the members of archives."""
