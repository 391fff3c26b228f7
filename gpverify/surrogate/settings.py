"""The default method's statistical constants. `python -m benchmarks.accuracy` measures variants.

The GPs' priors are in `gp/gpytorch_model.py`. Constants that a stored run needs to rebuild its map,
as the calibration's, are no settings, and stand beside their code.
"""

from dataclasses import dataclass

from gpverify.gp.hyperparameters import Range


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field has its reason beside it."""

    # When to fit, and on what

    growth: float = 1.4
    """Of the samples between fits, so that all fits together cost about two of the last."""
    fit_rows: int = 300
    """That set a regression's hyperparameters. The cost is cubic, and more give no better map."""
    verdict_rows: int = 450
    """The same for a classifier, whose samples each tell less. Past these a model's kind is
    settled: the samples crowd at the boundary, and no longer show how a rival does elsewhere."""
    minor_rows: int = 150
    """For clauses that have never failed alone, and so bound no region: a rough fit will do."""
    sure: float | None = 8.0
    """Standard deviations by which a verdict is foretold, for a GP to leave that sample out. At
    half of this the maps begin to suffer."""
    autograd: bool = False
    """Fit through the GPyTorch model itself, which gives the same fits more slowly."""

    # Regressions. A simulator is deterministic, so interpolation is favoured: left to the
    # likelihood, a kink turns into noise and is resolved no further.

    interpolating_nuggets: Range = (1e-10, 1e-6)
    """From what round-off needs to a thousandth of the prior's standard deviation."""
    interpolating_coefs: Range = (1e-12, 1e-3)
    """Of the noise far from 0: too little to pass over a cliff."""
    noisy_nuggets: Range = (1e-8, 1.0)
    """Up to roughness as large as the trend."""
    noisy_coefs: Range = (0.02, 0.6)
    """Enough to pass over a cliff, and too little to ignore a typical margin."""
    rough: float = 0.02
    """Boundary error, of about 1 for a coin, above which a noisy model is worth a fit."""
    caution: float = 1.15
    """Factor by which a noisy model must be better, as it resolves nothing finer later on."""
    setback: float = 1.25
    """Factor by which a refit may be worse than the model before it: the error is itself noisy."""
    all_kernels_rows: int = 120
    """Up to here fits are cheap and the kernel unsettled, so a refit tries every alternative."""
    samples_per_offdiag: int = 8
    """A full metric has an entry for each pair of axes, and fewer samples overfit them."""
    sum_lengthscale: float = 3.0
    """So long that a product kernel is nearly a sum over the axes."""

    # Classifiers

    hard: float = 0.3
    """Miss in a sample's leave-one-out chance of passing that makes its verdict hard to guess."""
    jump: float = 0.1
    """Share of its side's largest value that a hard sample has at a jump. The largest, since a
    typical value shrinks as samples crowd at a boundary, until that looks like a jump too."""
    signs_win: float = 0.85
    """Share of the squared misses that a classifier may leave: it learns less from then on."""
    sign_nuggets: Range = (1e-6, 1e-2)
    """From a sharp boundary to a ragged one."""
    ragged_from: int = 120
    """Verdicts before a boundary may be ragged. Fewer look so whatever it is, and learn slowly."""
    smoothness_price: float = 4.0
    """Nats of evidence for each step of smoothness. Verdicts hide a boundary's
    corners until samples fall on both sides of them, and a smooth kernel sends none there."""
    verdict_spread: float = 0.8
    """Factor on a smooth classifier's standard deviation, which EP overstates."""
    rough_spread: float = 0.25
    """Added to that, over the kernel's Matérn order: a rough boundary hides more than it shows."""
    merge: bool = True
    """Try one classifier for all failing clauses: one may fail in a strip too thin to learn."""

    # Groups of clauses

    most_groups: int = 10
    """Every GP costs a fit and a pass over the map."""
    near: float = 0.5
    """A clause is near failure within this many of its standard deviations."""
    samples_per_cut: int = 50
    """With fewer, a cut in time wins the leave-one-out comparison by chance."""
    worth_a_cut: float = 0.8
    """Share of its piece's leave-one-out error that a cut may leave, to pay for another GP."""
    noticeable: float = 0.05
    """Share of all pieces' error that it must also remove."""
    peak_share: float = 0.05
    """Of the samples at the boundary, that make a peak in time worth a GP of its own."""

    # Choosing a batch

    sample_points: int = 768
    """That stand in for the grid. Twice as many choose no better."""
    reference_points: int = 200
    """Among them, at which a simulation's gain is summed. Each choice costs their square."""
    explore_every: int = 10
    """Simulations, of which one tests the GPs: the others take them at their word."""
    exploration_candidates: int = 192
    """For each of those, so that it lies in about the best hundredth of the box."""
    overhang: float = 0.05
    """Of each axis: a tenth of their coordinates land on a face, where extremes lie."""
    distrust: float = 4.0
    """Times its standard deviation that exploration allows a GP to be wrong by."""

    # Reporting

    calibrated: bool = True
    """Rescale standard deviations by the leave-one-out errors nearby: kinks are local."""
    widening: float = 1.5
    """Of intervals. A GP's errors are heavier-tailed, and more alike, than it believes."""


SETTINGS = Settings()
