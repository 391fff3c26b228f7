"""Exact binomial bounds."""

from scipy.special import betaincinv

from gpverify.summary import Interval


def clopper_pearson(hits: int, trials: int, confidence: float = 0.95) -> Interval:
    """The two-sided interval on a rate seen as `hits` of `trials`; (0, 1) with no trials."""
    tail = (1 - confidence) / 2
    low = float(betaincinv(hits, trials - hits + 1, tail)) if hits else 0.0
    high = float(betaincinv(hits + 1, trials - hits, 1 - tail)) if hits < trials else 1.0
    return low, high
