"""The Zarr store. docs/format.md describes what lies on the disk."""
