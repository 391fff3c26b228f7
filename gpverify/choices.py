"""Values of the options. Imports no torch, so that the command line's help can list them."""

METHODS = ("lookahead", "paper", "variance", "emc", "straddle", "random", "sobol")
DEFAULT_METHOD = METHODS[0]
MONITORS = ("torch", "rtamt")
PRECISIONS = ("float64", "float32")
