"""Training on Dask. Workers read the store, and only labels and weights pass through the client."""
