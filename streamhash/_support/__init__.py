"""What every layer uses: the numba wrapper, vectors, threads, files and checks."""
