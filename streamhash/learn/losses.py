"""The losses, by name and by the numbers that kernels know them by."""

LOSSES = ("hinge", "squared_hinge", "logistic")
HINGE, SQUARED_HINGE, LOGISTIC = range(3)
