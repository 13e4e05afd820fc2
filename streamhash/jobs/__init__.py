"""Making codes: from files, from memory, on Dask, and for queries."""
