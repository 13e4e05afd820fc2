"""What every layer uses: the compiler's side, threads, Dask tasks, files and argument checks."""
