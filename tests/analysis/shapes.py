"""Regions of the unit box whose largest box is known. Each gives its robustness and that volume."""

import math

import numpy as np


def box(d):
    low, high = 0.15 + 0.02 * np.arange(d), 0.9 - 0.03 * np.arange(d)
    return lambda x: np.minimum(x - low, high - x).min(-1), np.prod(high - low)


def ball(d):
    radius = 0.3 * math.sqrt(d)
    return lambda x: radius - np.linalg.norm(x - 0.46, axis=-1), 0.6**d


def half_space(d):
    # From the origin, the best box gives each axis the same share of the offset.
    slopes = 1 + 0.15 * np.arange(d)
    return lambda x: 0.7 * d - x @ slopes, np.prod(0.7 / slopes)


def two_regions(d):
    """Slabs along the first axis, each rounded off in the others. The smaller is more robust."""

    def robustness(x):
        rest = ((x[..., 1:] - 0.5) ** 2).sum(-1) / (0.16 * d)
        large = 1 - (x[..., 0] - 0.7) ** 2 / (0.04 * d) - rest
        small = 1.5 * (1 - (x[..., 0] - 0.1) ** 2 / (0.0016 * d) - rest)
        return np.maximum(large, small)

    return robustness, 0.4 * 0.8 ** (d - 1)


SHAPES = (box, ball, half_space, two_regions)
