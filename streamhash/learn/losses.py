"""The losses, by name and by the numbers that kernels know them by."""

LOSSES = ("hinge", "squared_hinge", "logistic", "squared", "epsilon_insensitive")
HINGE, SQUARED_HINGE, LOGISTIC, SQUARED, EPSILON_INSENSITIVE = range(5)
REGRESSION_LOSSES = LOSSES[SQUARED:]
