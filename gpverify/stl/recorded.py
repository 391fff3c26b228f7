"""Specifications for traces as they were recorded: with uneven stamps, or ended early."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import groupby
from time import monotonic
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpverify import constants
from gpverify.caveat import Caveat, Code
from gpverify.errors import positive
from gpverify.numerics import Floats
from gpverify.stl.agreement import Agreement
from gpverify.stl.algebra import as_truth, lower
from gpverify.stl.horizon import OPEN, UNKNOWN
from gpverify.stl.reference import Reference, unavailable
from gpverify.stl.sampling import Uneven
from gpverify.stl.specification import Specification, Tensors, extent
from gpverify.stl.stamps import elapsed, even_step
from gpverify.stl.tree import Node
from gpverify.stl.uneven.monitor import UnevenMonitor
from gpverify.stl.uneven.timeline import Timeline, is_discrete

_ROUND_OFF = 1e-9  # relative: libraries round exp and sin differently


def specify(
    requirements: Mapping[str, str],
    time: Floats,
    step: float | None = None,
    *,
    held: Collection[str] = (),
    known: int | None = None,
    **named: Any,
) -> Specification:
    """The specification that scores the rows of traces with the stamps `time` `(rows,)`.

    `step`, `held` and `known` are those of `Timeline`, and `named` those of `Specification`.
    """
    step = None if step is None else positive(step, "step")
    since = elapsed(torch.from_numpy(time))
    if (even := even_step(since, step)) is not None:
        return Specification(requirements, step=even, samples=len(time), **named)
    return UnevenSpecification(
        requirements, Timeline(since.numpy(), step, held, known=known), len(time), **named
    )


class UnevenSpecification(Specification):
    """Scores signals `(rows, batch)` that were recorded at the rows of `timeline`."""

    def __init__(
        self, requirements: Mapping[str, str], timeline: Timeline, rows: int, **named: Any
    ) -> None:
        self._declare(requirements, Uneven(timeline), **named)
        self.samples = rows
        self._rebuild = partial(UnevenSpecification, requirements, timeline, rows, **named)
        self._monitors: dict[tuple[str, bool], UnevenMonitor] = {}
        self._holding = lambda held: UnevenSpecification(
            requirements, timeline.holding(held), rows, **named
        )

    def interpolation_warning(self, signals: Tensors, parameters: Tensors) -> Caveat | None:
        return _interpolation_warning(self, self._holding, signals, parameters)

    def _evaluate(
        self, inputs: Mapping[Node, Tensor], like: Tensor, *, truth: bool
    ) -> tuple[Tensor, Tensor]:
        results = []
        for name, one in self._requirements.items():
            if (name, truth) not in self._monitors:
                roots = one.truths if truth else list(one.parts.values())
                self._monitors[name, truth] = self._monitor_of(name, roots)
            results.append(self._monitors[name, truth](inputs, like))
        values, finite = zip(*results, strict=True)
        return torch.cat(values)[:, 0].T, torch.stack(finite).all(0)

    def _evaluate_with_rtamt(
        self, inputs: Mapping[Node, Tensor], like: Tensor, reference: Reference, *, truth: bool
    ) -> Tensor:
        monitors = [
            self._monitor_of(name, one.truths if truth else list(one.parts.values()), reference)
            for name, one in self._requirements.items()
        ]
        return torch.cat([monitor(inputs, like)[0] for monitor in monitors]).flatten()

    def _monitor_of(
        self, name: str, roots: list[Node], reference: Reference | None = None
    ) -> UnevenMonitor:
        sampling = self._requirements[name].sampling
        assert isinstance(sampling, Uneven)
        return UnevenMonitor(roots, sampling.timeline, reference=reference)

    def cross_check(
        self, signals: Tensors, parameters: Tensors, *, seconds: float = 2.0
    ) -> Agreement:
        """As `Specification.cross_check`, but rtamt is told which rows each window holds."""
        if reason := unavailable():
            return Agreement(skipped=reason)
        signals, parameters = self._in_float64(signals), self._in_float64(parameters)
        scores = self.score(signals, parameters)
        inputs, like = self._inputs(signals, parameters)
        reference, traces, difference = Reference(monotonic() + seconds), 0, 0.0
        try:
            for row in scores.isfinite().all(1).nonzero().flatten().tolist():
                trace = {leaf: values[:, row : row + 1] for leaf, values in inputs.items()}
                for name, block in self._blocks(scores).items():
                    ours = float(block[row].min())
                    difference = max(difference, self._compare(name, ours, trace, like, reference))
                traces += 1
        except TimeoutError:
            if not traces:
                return Agreement(skipped=f"one trace would take rtamt more than {seconds:g} s")
        return Agreement(traces, difference) if traces else Agreement(skipped="no trace was finite")

    def _compare(
        self, name: str, ours: float, trace: dict[Node, Tensor], like: Tensor, reference: Reference
    ) -> float:
        def by_rtamt(formula: Node) -> float:
            return float(self._monitor_of(name, [lower(formula)], reference)(trace, like[:1])[0])

        one = self._requirements[name]
        theirs = by_rtamt(one.formula)
        if theirs == 0 and by_rtamt(as_truth(one.formula)) > 0:
            theirs = constants.HOLDING_TIE
        scale = max([1.0, *(float(v.nan_to_num(0, 0, 0).abs().max()) for v in trace.values())])
        close = math.isclose(ours, theirs, rel_tol=_ROUND_OFF, abs_tol=_ROUND_OFF * scale)
        if not close or {ours, theirs} == {0.0, constants.HOLDING_TIE}:
            raise one.disagreement(ours, theirs)
        return abs(ours - theirs)


class EndedEarly(Specification):
    """Scores traces `(rows, batch)` that stop at the last of `time`, before they should.

    A score is what the recorded part proves, or else the best that it leaves possible. A clause
    on which it has no bearing scores 0. Only where `decided` says so is that a verdict.

    Args:
        duration: Seconds that a complete trace has, if that is known.
        named: `signals`, `parameters` and `source`, as for `Specification`.
    """

    def __init__(
        self,
        requirements: Mapping[str, str],
        time: Floats,
        step: float | None,
        duration: float | None,
        **named: Any,
    ) -> None:
        time = elapsed(torch.from_numpy(time)).numpy()
        seconds, steps = extent(requirements, named["signals"], named["parameters"])
        later = _continuation(time, step, duration, seconds, steps)
        self._later, whole = len(later), np.r_[time, later]
        self._best, self._worst = (
            specify(requirements, whole, step, known=len(time), outlook=outlook, **named)
            for outlook in (1, -1)
        )
        self.signals = tuple(name for name in self._best.signals if name != UNKNOWN.name)
        self.samples, self.columns = len(time), self._best.columns
        self.open_ended, self.warnings = False, ()
        self._holding = lambda held: EndedEarly(
            requirements, time, step, duration, **named | {"held": held}
        )

    def interpolation_warning(self, signals: Tensors, parameters: Tensors) -> Caveat | None:
        if not isinstance(self._best, UnevenSpecification):
            return None
        return _interpolation_warning(self, self._holding, signals, parameters)

    def decided(self, signals: Tensors, parameters: Tensors) -> Tensor:
        """`(batch,)` bool: the verdict is the same however the trace would have gone on."""
        best, worst = self._range(signals, parameters, "torch")
        return (best.amin(1) <= 0) | (worst.amin(1) > 0)

    def score(self, signals: Tensors, parameters: Tensors, *, monitor: str = "torch") -> Tensor:
        """`(batch, columns)` float64, as for a complete trace."""
        best, worst = self._range(signals, parameters, monitor)
        sizes = [len(list(run)) for _, run in groupby(self.columns, key=lambda column: column[:2])]
        clauses = worst.where(worst > 0, best).split(sizes, 1)
        scores = torch.cat([c.where(c != OPEN, c.amin(1, keepdim=True)) for c in clauses], 1)
        return scores.masked_fill(scores == OPEN, 0)

    def cross_check(
        self, signals: Tensors, parameters: Tensors, *, seconds: float = 2.0
    ) -> Agreement:
        """Nothing: rtamt has no bounds for a trace that is incomplete."""
        return Agreement(skipped="the traces ended early")

    def _range(self, signals: Tensors, parameters: Tensors, monitor: str) -> tuple[Tensor, Tensor]:
        whole = {
            name: torch.cat([values, values[-1:].expand(self._later, -1)]).double()
            for name, values in signals.items()
        }
        if whole:
            unknown = torch.full_like(next(iter(whole.values())), OPEN)
            unknown[: self.samples] = -OPEN
            whole[UNKNOWN.name] = unknown
        best = self._best.score(whole, parameters, monitor=monitor)
        return best, self._worst.score(whole, parameters, monitor=monitor)


def _interpolation_warning(
    specification: Specification,
    holding: Callable[[list[str]], Specification],
    signals: Tensors,
    parameters: Tensors,
) -> Caveat | None:
    """Scores again, `holding` the whole numbers that jump too far to be taken for modes."""
    whole = [
        name
        for name, values in signals.items()
        if (values == values.round())[values.isfinite()].all() and not is_discrete(values).all()
    ]
    if not whole:
        return None
    as_lines, as_modes = (
        (variant.score(signals, parameters) > 0).all(1)
        for variant in (specification, holding(whole))
    )
    if as_lines.equal(as_modes):
        return None
    return Caveat(
        Code.INTERPOLATED_MODES,
        f"A verdict rests on interpolating {', '.join(whole)} between two rows. If these whole "
        "numbers are modes, compare them with == or !=, and they will be held.",
    )


def _continuation(
    time: Floats, step: float | None, duration: float | None, seconds: float, steps: int
) -> Floats:
    """Stamps after `time`, up to `duration` or else past the reach of every window."""
    span = float(time[-1])
    even = even_step(torch.from_numpy(time), step)
    more = seconds + (steps + 1) * (even or span) if duration is None else duration - span
    if even is not None:
        count = min(int(more / even + 1e-6), constants.MAX_TRACE_SAMPLES - len(time))
        return np.asarray((len(time) + np.arange(max(count, 0))) * even, np.float64)
    if more <= 0:
        return time[:0]
    # The first comes at once, since nothing is known of the time after the last row.
    return span + np.linspace(min(more, 1e-9 * (span + more)), more, steps + 2, dtype=np.float64)
