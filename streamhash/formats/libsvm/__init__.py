"""LibSVM text: parsing it and writing it."""
