"""Sizes past which gpverify refuses at once, rather than run out of time or memory."""

PARAMETERS = 64
AXIS_POINTS = 10_000_001
REQUIREMENTS = 1_000
FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 100
TRACE_SAMPLES = 10_000_000
BUDGET = 10_000  # an exact GP holds budget x budget matrices
MAP_POINTS = 20_000_000  # larger grids are summarised by sampling unless a full map is requested
