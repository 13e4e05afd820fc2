"""Inferring how a job reads its files, from the options that were given and from a sample."""
