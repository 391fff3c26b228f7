"""A verification's findings as plain data. Shares and probabilities are in [0, 1]."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from gpverify.caveat import Caveat, texts
from gpverify.stl.agreement import Agreement

Interval = tuple[float, float]

SWEEP = "sweep"
"""The `Summary.method` of a sweep."""


def disjoint(one: Interval, other: Interval) -> bool:
    """Whether no value lies in both intervals."""
    return one[1] < other[0] or other[1] < one[0]


@dataclass(frozen=True)
class Counterexample:
    """A simulated point that failed.

    Attributes:
        robustness: -inf where the trajectory diverged.
        requirement: The requirement with the least robustness; `None` where it diverged.
        also_broken: The robustness of each other requirement that fails, the least first.
    """

    point: dict[str, Any]
    robustness: float
    requirement: str | None
    also_broken: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ClosestCall:
    """The simulation that passed with the least robustness, and the requirement that has it."""

    point: dict[str, Any]
    robustness: float
    requirement: str


@dataclass(frozen=True)
class RequirementSummary:
    """One requirement on its own.

    Attributes:
        satisfied_fraction: Predicted share of the grid that meets it.
        binding_fraction: Predicted share of the grid that fails with it as the worst.
        failures: Simulations that broke it.
    """

    satisfied_fraction: float
    binding_fraction: float
    failures: int


@dataclass(frozen=True)
class Audit:
    """Exact binomial bounds on the map's errors, from fresh random simulations.

    Attributes:
        samples: Simulations with a verdict.
        errors: Simulations without one.
        wrong: Those that the map labelled wrongly.
        predicted_satisfied: Those that the map called satisfied.
        false_satisfied: Those of them that failed.
        error_interval: Clopper-Pearson interval on `wrong / samples`.
        false_satisfied_interval: The same on `false_satisfied / predicted_satisfied`.
    """

    samples: int
    errors: int
    wrong: int
    predicted_satisfied: int
    false_satisfied: int
    confidence: float
    error_interval: Interval
    false_satisfied_interval: Interval

    def contradicts(self, expected_error: float) -> bool:
        """Whether the map is surely more than twice as wrong as it expects to be."""
        return self.error_interval[0] > 2 * expected_error


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """A bound on the error of `Result.predict` that rests on fresh random simulations alone.

    Attributes:
        met: `error_bound` is at most `target`.
        error_bound: On the chance that a point drawn by the problem's weights is mislabelled.
            It is 0 once every cell of a discrete grid has been simulated.
        simulations: All that were spent on it, to correct the map as well as to test it.
        budget: The cap on those, if there is one.
        tests: How many were begun. `confidence` holds over all of them together.
        draws, misses: Of the test that gives the bound.
        errors: Simulations after the search that gave no verdict.
    """

    met: bool
    target: float
    error_bound: float
    confidence: float
    simulations: int
    budget: int | None
    tests: int
    draws: int
    misses: int
    errors: int


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A failure probability that rests on simulations alone.

    Attributes:
        failure_interval: 95 % interval on it.
        simulations: All that were spent on it, the pilot rounds included.
        failures: Among those that were counted.
        effective_failures: How many equally weighted failures would say as much.
        warnings: The texts of `caveats`.
    """

    failure_probability: float
    failure_interval: Interval
    simulations: int
    failures: int
    effective_failures: float
    caveats: tuple[Caveat, ...]
    warnings: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", texts(self.caveats))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `asdict`."""
        return cls(**_arguments(stored))


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What the map says.

    Attributes:
        simulations: Those that the search or the sweep spent.
        diverged, errors: Among those and the simulations of a certificate or an estimate.
        satisfied_fraction: Share of the grid's points that are predicted to satisfy.
        satisfied_interval: 95 % interval on the true share.
        expected_error: Mean of min(p, 1 - p) over the grid.
        failure_probability: Chance of failure under the parameters' weights.
        failure_interval: 95 % interval on it.
        weighted_error: `expected_error` under those weights; the same where all are uniform.
        sampling_error: Standard error of `satisfied_fraction` where the grid was sampled, else 0.
        importance: Per parameter, the chance that drawing it anew flips the verdict.
        history: Simulations so far and `weighted_error`, after each batch.
        stopped_early: The target error was met before the budget was spent.
        caveats: Those known when the map was made. `Result.caveats` adds an audit's.
        warnings: Their texts.
        unknown_fraction: Share of the grid where the simulator is predicted to give no verdict.
            It is no part of `satisfied_fraction`, and `failure_probability` includes it. The
            intervals allow for all of it to pass and for all of it to fail.
        blind_spot: Share that a failure region could cover and still have escaped every
            simulation, with 95 % confidence and under the parameters' weights.
        level: For a random model, the share of a point's runs that must pass for it to satisfy.
            `failure_probability` is then the chance that one run fails, noise included, and
            `blind_spot` is of a region where every run fails.
    """

    method: str
    seed: int
    simulations: int
    diverged: int
    errors: int
    grid_points: int
    satisfied_fraction: float
    satisfied_interval: Interval
    expected_error: float
    failure_probability: float
    failure_interval: Interval
    weighted_error: float
    sampling_error: float
    requirements: dict[str, RequirementSummary]
    importance: dict[str, float]
    history: tuple[tuple[int, float], ...]
    stopped_early: bool
    caveats: tuple[Caveat, ...] = ()
    warnings: tuple[str, ...] = field(init=False)
    unknown_fraction: float = 0.0
    blind_spot: float = 1.0
    level: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", texts(self.caveats))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `asdict`."""
        arguments = _arguments(stored)
        arguments["history"] = tuple(map(tuple, stored["history"]))
        arguments["requirements"] = {
            name: RequirementSummary(**entry) for name, entry in stored["requirements"].items()
        }
        return cls(**arguments)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What is needed to repeat a run.

    Attributes:
        problem: The problem's name.
        argument: The path or example's name that names it on the command line, if any.
        formulas: The requirements' text, by name.
        settings: Other options, such as the search's sizes, the step and the simulation path.
        versions: Of Python and the libraries.
        agreement: `None` where there are no formulas to check.
        simulation_seconds: The wall time of one simulation in the quickest batch, if any was timed.
    """

    problem: str = "problem"
    argument: str | None = None
    device: str = "cpu"
    formulas: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    agreement: Agreement | None = None
    simulation_seconds: float | None = field(default=None, compare=False)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `asdict`."""
        agreement = stored["agreement"] and Agreement(**stored["agreement"])
        return replace(cls(**stored), agreement=agreement)


@dataclass(frozen=True)
class Trace:
    """One simulation's signals, each as long as `time` (seconds)."""

    point: dict[str, Any]
    time: list[float]
    signals: dict[str, list[float]]


def _arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments from the JSON of a class with `caveats` and `warnings`."""
    arguments = {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}
    del arguments["warnings"]
    return arguments | {"caveats": tuple(map(Caveat.from_json, stored["caveats"]))}
