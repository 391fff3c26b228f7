"""A problem's requirements, ready to score batches of traces."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial, reduce
from typing import Any

import torch
from torch import Tensor

from gpverify import constants
from gpverify.caveat import Caveat
from gpverify.constants import HOLDING_TIE, MONITORS
from gpverify.errors import InputError, one_of, positive, whole
from gpverify.stl import agreement
from gpverify.stl.agreement import Agreement
from gpverify.stl.binding import CONSTANTS, seconds, shift_seconds
from gpverify.stl.clauses import Column
from gpverify.stl.monitor import Monitor
from gpverify.stl.plot_bounds import Bound, find_bounds
from gpverify.stl.reference import Reference, unavailable
from gpverify.stl.requirement import Requirement
from gpverify.stl.sampling import Even, Sampling
from gpverify.stl.syntax.parser import parse, walk, words
from gpverify.stl.syntax.tokens import Text
from gpverify.stl.tree import Node, make

Tensors = Mapping[str, Tensor]


def check_syntax(requirements: Mapping[str, str], source: str = "") -> tuple[str, ...]:
    """Raise what errors can be found without the signals. Returns the names that formulas read."""
    names: list[str] = []
    for text in _texts(requirements, source).values():
        for syntax in walk(parse(text, None)):
            if syntax.data == "interval":
                seconds(text, syntax)
            elif syntax.data == "shifted":
                shift_seconds(text, syntax)
            if syntax.data in ("name", "shifted"):
                names.append(words(syntax)[0])
    return tuple(name for name in dict.fromkeys(names) if name not in (*CONSTANTS, "inf", "Inf"))


def extent(
    requirements: Mapping[str, str], signals: Collection[str], parameters: Collection[str]
) -> tuple[float, int]:
    """Seconds and further rows, beyond which no formula looks in either direction."""
    most, rows = 0.0, 0
    for text in _texts(requirements, "").values():
        total = 0.0
        for syntax in walk(parse(text, [*signals, *parameters])):
            rows += syntax.data in ("prefix", "call", "interval")
            if syntax.data == "interval":
                low, high, *_ = seconds(text, syntax)
                total += low if math.isinf(high) else high
            elif syntax.data == "shifted":
                total += shift_seconds(text, syntax)
        most = max(most, total)
    return most, rows


def _texts(requirements: Mapping[str, str], source: str) -> dict[str, Text]:
    prefix = f"{source}, " if source else ""
    if len(requirements) > constants.MAX_REQUIREMENTS:
        raise InputError(
            f"{prefix}there are {len(requirements):,} requirements: "
            f"use at most {constants.MAX_REQUIREMENTS:,}"
        )
    return {
        name: Text(text, f'{prefix}requirement "{name}"') for name, text in requirements.items()
    }


class Specification:
    """Formulas by name, checked for traces of `samples` samples that are `step` seconds apart.

    Methods take signals `(time, batch)`, with at least `self.samples` times, and parameters
    `(batch,)`. `source` starts each error message, and `outlook` is that of `Requirement`.

    Attributes:
        signals: Those that the formulas read.
        samples: How many samples they need.
        columns: One for each time window of each clause.
        open_ended: They read on to the trace's end.
        warnings: Where a formula checks less than it seems to, at these sample times.
    """

    def __init__(
        self,
        requirements: Mapping[str, str],
        *,
        signals: Collection[str],
        parameters: Collection[str] = (),
        step: float,
        samples: int,
        source: str = "",
        outlook: int = 0,
    ) -> None:
        self._step, samples = positive(step, "step"), whole(samples, "samples", least=1)
        if samples - 1 > constants.MAX_TRACE_SAMPLES:
            raise InputError(
                f"the trace has {samples:,} samples, past the limit of "
                f"{constants.MAX_TRACE_SAMPLES:,}: lengthen the step or shorten the trace"
            )
        named: dict[str, Any] = {"signals": tuple(signals), "parameters": tuple(parameters)}
        named |= {"source": source, "outlook": outlook}
        self._rebuild: Callable[[], Specification] = partial(
            Specification, dict(requirements), step=step, samples=samples, **named
        )
        self._declare(requirements, Even(self._step, samples), **named)
        self._monitor = Monitor(self._parts, self.samples)

    def _declare(
        self,
        requirements: Mapping[str, str],
        sampling: Sampling,
        *,
        signals: Collection[str],
        parameters: Collection[str] = (),
        source: str = "",
        outlook: int = 0,
    ) -> None:
        if not requirements:
            raise InputError("there are no requirements: give at least one formula")
        names = {name: make("parameter", name=name) for name in parameters}
        names |= {name: make("signal", name=name) for name in signals}
        self._requirements = {
            name: Requirement(text, names, sampling, outlook)
            for name, text in _texts(requirements, source).items()
        }
        each = self._requirements.values()
        self._leaves = list(dict.fromkeys(leaf for one in each for leaf in one.leaves))
        self._parts = [part for one in each for part in one.parts.values()]
        self._truths = [truth for one in each for truth in one.truths]
        self.signals = tuple(leaf.name for leaf in self._leaves if leaf.op == "signal")
        self.samples = max(one.samples for one in each)
        self.columns = tuple(
            Column(name, *place) for name, one in self._requirements.items() for place in one.parts
        )
        self.open_ended = any(one.formula.open_ended for one in each)
        self.warnings = tuple(dict.fromkeys(warning for one in each for warning in one.warnings))

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is parsed anew, so that its nodes are again the only ones of their kind.
        return self._rebuild, ()

    def score(self, signals: Tensors, parameters: Tensors, *, monitor: str = "torch") -> Tensor:
        """`(batch, columns)` float64; NaN in rows where a signal or arithmetic is not finite.

        A robustness of exactly 0 scores `HOLDING_TIE` if the column's formula is true, so a score
        is above 0 just where it holds. The torch monitor's scores are differentiable.
        """
        inputs, like = self._inputs(signals, parameters)
        scores, finite = self._evaluate(inputs, like, truth=False)
        if one_of(monitor, "monitor", MONITORS) == "rtamt":
            scores = self._score_with_rtamt(inputs, finite, truth=False).to(like)
        scores = self._settle_ties(scores.double(), inputs, like, monitor)
        if any(part.may_be_infinite for part in self._parts):
            # A column that only looks back before the start has no number of its own.
            filled = [
                block.where(block != torch.inf, block.amin(1, keepdim=True))
                for block in self._blocks(scores).values()
            ]
            scores = torch.cat(filled, 1)
        finite = finite & scores.isfinite().all(1)
        return scores.masked_fill(~finite[:, None], torch.nan)

    def interpolation_warning(self, signals: Tensors, parameters: Tensors) -> Caveat | None:
        """A warning if a verdict rests on interpolating a mode, as only on an uneven trace."""
        return None

    def _settle_ties(
        self, scores: Tensor, inputs: Mapping[Node, Tensor], like: Tensor, monitor: str
    ) -> Tensor:
        """`scores` with `HOLDING_TIE` for each 0 that holds. Only tied traces are read again."""
        tied = scores == 0
        rows = tied.any(1)
        if like.is_meta or not rows.any():
            return scores
        # Gathering many traces costs more than scoring them all.
        chosen = rows if 8 * int(rows.sum()) < len(rows) else slice(None)
        inputs = {leaf: values.detach()[:, chosen] for leaf, values in inputs.items()}
        if monitor == "rtamt":
            truth = self._score_with_rtamt(inputs, rows[chosen], truth=True).to(like.device)
        else:
            truth = self._evaluate(inputs, like[chosen], truth=True)[0]
        tied[chosen] &= truth > 0
        return scores.where(~tied, scores + HOLDING_TIE)  # a sum, so that gradients pass

    def _evaluate(
        self, inputs: Mapping[Node, Tensor], like: Tensor, *, truth: bool
    ) -> tuple[Tensor, Tensor]:
        """The columns' robustness or truth `(batch, columns)`, and `(batch,)`: all was finite."""
        values, finite = (self._truth_monitor if truth else self._monitor)(inputs, like)
        return values[:, 0].T, finite

    @cached_property
    def _truth_monitor(self) -> Monitor:
        return Monitor(self._truths, self.samples)

    def cross_check(
        self, signals: Tensors, parameters: Tensors, *, seconds: float = 2.0
    ) -> Agreement:
        """Have rtamt score the unsplit formulas, from trace 0 on, for about `seconds` at most.

        Where it checked only part, both `traces` and `skipped` are set. Raises `SimulatorError`
        if it disagrees with the least of a requirement's columns.
        """
        signals, parameters = self._in_float64(signals), self._in_float64(parameters)
        blocks = self._blocks(self.score(signals, parameters))
        scores = {name: block.amin(1) for name, block in blocks.items()}
        inputs, _ = self._inputs(signals, parameters)
        return agreement.cross_check(self._requirements, inputs, scores, seconds)

    def bounds(self, requirement: str) -> tuple[Bound, ...]:
        """The comparisons in a requirement, for plots."""
        return tuple(self._bounds(requirement))

    def bound_values(self, requirement: str, signals: Tensors, parameters: Tensors) -> list[Tensor]:
        """Each bound's quantity `(time, batch)`, along the whole of the given trace."""
        quantities = list(self._bounds(requirement).values())
        length = min((len(values) for values in signals.values()), default=self.samples)
        inputs, like = self._inputs(signals, parameters, length)
        return list(Monitor(quantities, length, length)(inputs, like)[0]) if quantities else []

    def _bounds(self, name: str) -> dict[Bound, Node]:
        one = self._requirements[one_of(name, "requirement", self._requirements)]
        return find_bounds(one.formula, one.labels, self._step, self.samples)

    @staticmethod
    def _in_float64(given: Tensors) -> Tensors:
        return {name: values.detach().to("cpu", torch.float64) for name, values in given.items()}

    def _blocks(self, scores: Tensor) -> dict[str, Tensor]:
        sizes = [len(one.parts) for one in self._requirements.values()]
        return dict(zip(self._requirements, scores.split(sizes, 1), strict=True))

    def _inputs(
        self, signals: Tensors, parameters: Tensors, length: int | None = None
    ) -> tuple[dict[Node, Tensor], Tensor]:
        """The leaves' values in one floating dtype, and a `(batch,)` tensor like them."""
        length = self.samples if length is None else length
        inputs = {}
        for leaf in self._leaves:
            given = signals if leaf.op == "signal" else parameters
            values = given[one_of(leaf.name, leaf.op, given)]
            if leaf.op == "signal" and (values.ndim != 2 or len(values) < length):
                raise InputError(
                    f'signal "{leaf.name}" has shape {tuple(values.shape)}: '
                    f"the formulas need (time, batch) with at least {length:,} samples"
                )
            inputs[leaf] = values[:length] if leaf.op == "signal" else values.reshape(1, -1)
        present = [*inputs.values()] or [*signals.values(), *parameters.values()]
        present = present or [torch.zeros(1, dtype=torch.float64, device="cpu")]
        dtypes = [v.dtype if v.is_floating_point() else torch.float64 for v in present]
        batch = next((v.shape[-1] for v in present if v.ndim and v.shape[-1] != 1), 1)
        like = present[0].new_empty(batch, dtype=reduce(torch.promote_types, dtypes))
        return {leaf: v.to(like).expand(-1, batch) for leaf, v in inputs.items()}, like

    def _score_with_rtamt(
        self, inputs: Mapping[Node, Tensor], wanted: Tensor, *, truth: bool
    ) -> Tensor:
        """`(batch, columns)` on the CPU; NaN in rows that are not `wanted`."""
        if reason := unavailable():
            raise InputError(f"{reason}: use the torch monitor")
        shape = (len(wanted), len(self._parts))
        scores = torch.full(shape, torch.nan, dtype=torch.float64, device="cpu")
        inputs = {leaf: values.detach().cpu() for leaf, values in inputs.items()}
        reference, like = Reference(), scores.new_empty(1)
        for row in wanted.nonzero().flatten().tolist():
            trace = {leaf: values[:, row : row + 1].to(like) for leaf, values in inputs.items()}
            scores[row] = self._evaluate_with_rtamt(trace, like, reference, truth=truth)
        return scores

    def _evaluate_with_rtamt(
        self, inputs: Mapping[Node, Tensor], like: Tensor, reference: Reference, *, truth: bool
    ) -> Tensor:
        """`(columns,)` for a batch of one trace."""
        trace = {leaf: values.flatten().tolist() for leaf, values in inputs.items()}
        roots = self._truths if truth else self._parts
        return like.new_tensor(reference.robustness(roots, trace, self.samples))
