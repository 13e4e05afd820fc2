"""Benchmarks and experiments. Run them from the root of the project, as `python -m tools.NAME`."""
