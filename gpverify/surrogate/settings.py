"""The default method's statistical constants. `python -m benchmarks.accuracy` measures variants.

The GPs' priors are in `gp/gpytorch_model.py`. Constants that a stored run needs to rebuild its map,
such as the calibration's and the rule for lone failures, are no settings and stand by their code.
"""

from dataclasses import dataclass

from gpverify.gp.hyperparameters import Range


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The constants of the default method. Each field says what it is and why it has its value."""

    # When to fit, and on what

    growth: float = 1.4
    """The GPs are fitted again when the samples have grown by this factor. All the fits together
    then cost about twice the last one."""
    fit_rows: int = 300
    """A regression's hyperparameters are fitted on at most this many samples. The cost is cubic in
    them, and more give no better map."""
    verdict_rows: int = 450
    """A classifier is fitted on at most this many samples, each of which tells less than a margin.
    Past this many a model's kind is settled too: the samples crowd at the boundary, and no longer
    show how a rival does elsewhere."""
    minor_rows: int = 150
    """Clauses that have never been the only ones to fail are fitted on at most this many samples.
    They bound no region, so a rough fit will do."""
    sure: float | None = 8.0
    """A GP leaves out a sample whose verdict is foretold by this many standard deviations. At half
    of this the maps begin to suffer. With `None` it keeps every sample."""
    autograd: bool = False
    """Whether to fit through the GPyTorch model itself, which gives the same fits more slowly."""

    # Regressions. A simulator is deterministic, so interpolation is favoured: left to the
    # likelihood, a kink turns into noise and is resolved no further.

    interpolating_nuggets: Range = (1e-10, 1e-6)
    """An interpolating model's nugget runs from what round-off needs to the square of a thousandth
    of the prior's standard deviation."""
    interpolating_coefs: Range = (1e-12, 1e-3)
    """An interpolating model's `noise_coef` allows too little noise to pass over a cliff."""
    noisy_nuggets: Range = (1e-8, 1.0)
    """A noisy model's nugget allows roughness as large as the trend."""
    noisy_coefs: Range = (0.02, 0.6)
    """A noisy model's `noise_coef` allows enough noise to pass over a cliff, and too little to
    ignore a typical margin."""
    rough: float = 0.02
    """A noisy model is worth a fit if the interpolating one's `boundary_error` is above this. A
    coin would score about 1."""
    caution: float = 1.15
    """A noisy model must be better by this factor, as it resolves nothing finer later on."""
    setback: float = 1.25
    """A refit may have this many times the error of the model before it, as the error is noisy."""
    all_kernels_rows: int = 120
    """Up to this many samples a refit tries every kernel, as fits are cheap and the choice open."""
    samples_per_offdiag: int = 8
    """A full metric needs this many samples for each pair of axes, as fewer overfit it."""
    sum_lengthscale: float = 3.0
    """One candidate starts from this lengthscale, in widths of the box. It is so long that a
    product kernel is nearly a sum over the axes."""

    # Classifiers

    hard: float = 0.3
    """A verdict is hard to guess if the other samples give the opposite one this probability."""
    jump: float = 0.1
    """Robustness jumps across 0 if hard samples reach this share of their side's largest value. A
    typical value would not do: it shrinks as samples crowd at a boundary, until that looks like a
    jump too."""
    signs_win: float = 0.85
    """A classifier replaces a regression if it leaves at most this share of the squared misses. It
    needs a lead because it learns less from each later sample."""
    sign_nuggets: Range = (1e-6, 1e-2)
    """A classifier's nugget runs from that of a sharp boundary to that of a ragged one."""
    ragged_from: int = 120
    """A boundary may be ragged from this many verdicts on. With fewer, any boundary looks ragged,
    and is then learnt slowly."""
    smoothness_price: float = 4.0
    """Each step to a smoother kernel must gain this many nats of evidence. Verdicts hide a
    boundary's corners until samples fall on both sides of them, and a smooth kernel sends none
    there."""
    verdict_spread: float = 0.8
    """A smooth classifier's standard deviation is multiplied by this, as EP overstates it."""
    rough_spread: float = 0.25
    """This, divided by the kernel's Matérn order, is added to `verdict_spread`, as a rough boundary
    hides more than it shows."""
    merge: bool = True
    """Whether to try one classifier for all failing clauses, as one of them may fail in a strip
    that is too thin to learn."""

    # Groups of clauses

    most_groups: int = 10
    """At most this many GPs learn scores, as each costs a fit and a pass over the map."""
    near: float = 0.5
    """A clause is near failure if its least score is within this many of its standard deviations
    of 0."""
    samples_per_cut: int = 50
    """Each cut in time needs this many samples. With fewer, it wins the comparison by chance."""
    worth_a_cut: float = 0.8
    """A cut may leave this share of its piece's leave-one-out error, to pay for another GP."""
    noticeable: float = 0.05
    """A cut must also remove this share of all the pieces' error, or the map would not show it."""
    peak_share: float = 0.05
    """A peak in time is worth a GP if it decides this share of the samples at the boundary."""

    # Choosing a batch

    sample_points: int = 768
    """A batch is chosen from this many weighted points, which represent the whole grid. Twice as
    many choose no better."""
    reference_points: int = 200
    """A simulation's gain is summed over this many of the `sample_points`. The cost of each choice
    grows with their square."""
    explore_every: int = 10
    """One simulation in this many tests the GPs, as the others take them at their word."""
    exploration_candidates: int = 192
    """An exploring simulation is the best of this many random points, so that it lies in about the
    best hundredth of the box."""
    overhang: float = 0.05
    """Exploration draws its points this share of each axis past both ends, and moves them back. A
    tenth of their coordinates then land on a face, where extremes lie."""
    distrust: float = 4.0
    """Exploration allows a GP to be wrong by this many times its standard deviation."""

    # Reporting

    calibrated: bool = True
    """Whether leave-one-out errors rescale the standard deviation nearby, as kinks are local."""
    widening: float = 1.5
    """Intervals are widened by this factor, as a GP's errors are heavier-tailed, and more alike,
    than it believes."""


SETTINGS = Settings()
