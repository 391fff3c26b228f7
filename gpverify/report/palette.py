"""Colours and marks, shared by the page and the figures.

Blue against orange survives every common kind of colour blindness. The classes also differ in
lightness, and the simulations in shape, so a grey print stays readable.
"""

from typing import NamedTuple

CLASSES = {"failed": "#ee9a55", "uncertain": "#f7f4ea", "satisfied": "#a9cfe9"}
UNKNOWN = "#b9a6c9"  # where the simulator fails: a tint of its errors' mark
LEFT_OUT = "#d4d7dc"  # where the constraints do not hold
BOX = "#00694b"
DENSITY = "#5b3f8c"
DENSITY_SHARES = (0.5, 0.95, 0.999)
"""The shares of the probability that the rings on a map enclose."""
ROBUSTNESS = ("#b8480a", "#ee9a55", "#fbf6ee", "#a9cfe9", "#4f93c6")  # from failed to satisfied
INK = "#1c2430"
LIMIT = "#b8480a"

# Okabe and Ito's colours, without those that mean something else here.
REQUIREMENTS = ("#e69f00", "#cc79a7", "#009e73", "#f0e442", "#0072b2", "#d55e00")
OTHER_REQUIREMENTS = "#b5b5b5"
DIVERGENCE = "#6f6f78"
LINES = ("#1c2430", "#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#e69f00")


class Mark(NamedTuple):
    """How the simulations with one outcome are drawn."""

    label: str
    colour: str
    plotly: str
    matplotlib: str


MARKS = (  # in the order of protocol.OUTCOMES
    Mark("passed", "#0b4f82", "circle", "o"),
    Mark("failed", "#7a2500", "x", "X"),
    Mark("diverged", "#000000", "triangle-up", "^"),
    Mark("simulator error", "#8a3ab0", "square", "s"),
)
