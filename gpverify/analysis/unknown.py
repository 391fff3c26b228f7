"""The share of the space where the simulator gives no verdict, and what it does to an interval."""

from gpverify.data.figures import Interval
from gpverify.data.samples import Status
from gpverify.numerics import clopper_pearson
from gpverify.space.integration import share_where
from gpverify.surrogate.error_region import lone_errors
from gpverify.surrogate.model import Surrogate


def unknown_share(surrogate: Surrogate, failed: float, *, weighted: bool) -> float:
    """The part of the share `failed`, which is all that is not satisfied, that is unknown."""
    if surrogate.error_gp is None:
        return 0.0
    share = share_where(surrogate.unknown, surrogate.grid, surrogate.device, weighted=weighted)
    return min(share, failed)


def stray_error_rate(surrogate: Surrogate) -> float:
    """A 97.5 % upper bound on the rate of errors that mark no region; 0 if there are none."""
    samples = surrogate.samples
    errors = int((samples.status == Status.ERROR).sum())
    # A classifier shrinks a lone error to a dot, and knows nothing of the others like it.
    stray = lone_errors(surrogate.grid, samples) if surrogate.error_gp else errors
    if not stray or surrogate.exhaustive:
        return 0.0
    return clopper_pearson(stray, len(samples) - errors + stray)[1]


def with_unknown(failure: Interval, unknown: float, stray_rate: float) -> Interval:
    """Widen an interval on the share that is not satisfied to one on the share that fails.

    The `unknown` share may all pass or all fail. Stray errors, at `stray_rate` anywhere, may hide
    that much of a failure among the points labelled satisfied.
    """
    return max(0.0, failure[0] - unknown), failure[1] + stray_rate * (1 - failure[1])
