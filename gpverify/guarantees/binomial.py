"""Binomial bounds that hold for every test and at every moment, all at once.

Test k has the risk 5 % / (k (k + 1)), and gives the share 1 / ((m + 1) (m + 2)) of it to the claim
that it makes while it has seen m misses. Both series add up to 1. That claim is the one-sided
Clopper-Pearson bound, which only falls as draws are added. So if it is ever false, it is false at
the first n where it falls below the true error, and n does not depend on the draws. That happens
with at most its risk. Hence a test may be stopped, looked at or taken up again at will.
"""

import math
from bisect import bisect_left

from scipy.special import betainccinv

CONFIDENCE = 0.95


def risk(test: int, misses: int) -> float:
    """The chance that test number `test`, counted from 1, makes a false claim at `misses`."""
    return (1 - CONFIDENCE) / (test * (test + 1) * (misses + 1) * (misses + 2))


def upper_bound(misses: int, draws: int, test: int) -> float:
    """The most that a rate can be which showed as `misses` of `draws`."""
    if misses >= draws:
        return 1.0
    return float(betainccinv(misses + 1, draws - misses, risk(test, misses)))


def draws_needed(error: float, misses: int = 0, test: int = 1) -> int:
    """The fewest draws that, with `misses` among them, bound the rate at `error`."""
    return bisect_left(range(2**62), True, key=lambda n: upper_bound(misses, n, test) <= error)


def narrowed_blind_spot(share: float, draws: int) -> float:
    """The blind spot `share` after `draws` further random simulations.

    A region of share s escapes n of them with probability (1 - s)ⁿ, so the counts add up.
    """
    if not draws or share <= 0:
        return share
    log_risk = math.log(1 - CONFIDENCE)
    earlier = log_risk / math.log1p(-share) if share < 1 else 0.0
    return -math.expm1(log_risk / (earlier + draws))
