"""Limits and the values of options. Imports no torch, so that the help can list them."""

import sys

METHODS = ("lookahead", "paper", "variance", "emc", "straddle", "random", "sobol")
DEFAULT_METHOD = METHODS[0]
MONITORS = ("torch", "rtamt")
PRECISIONS = ("float64", "float32")

# Sizes past which gpverify refuses at once, rather than run out of time or memory.
MAX_PARAMETERS = 100
MAX_AXIS_POINTS = 10_000_001
MAX_REQUIREMENTS = 1_000
MAX_FORMULA_CHARACTERS = 20_000
MAX_FORMULA_DEPTH = 100
MAX_TRACE_SAMPLES = 10_000_000
MAX_BUDGET = 10_000  # an exact GP holds budget x budget matrices
MAX_BULK = 10_000_000  # simulations of a run's certificate and estimate, which are all in memory
MAX_MAP_POINTS = (
    20_000_000  # larger grids are summarised by sampling unless a full map is requested
)

HOLDING_TIE = sys.float_info.min
"""The score of a formula whose robustness is exactly 0 and whose Boolean meaning is true.

It is the least normal float64, so that "satisfied" is "above 0" in every file and calculation.
"""
