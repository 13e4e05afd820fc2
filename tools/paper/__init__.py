"""The experiments and figures of Li, Shrivastava and König (2011)."""
