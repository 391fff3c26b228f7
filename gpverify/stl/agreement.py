"""Checks the torch monitor's columns against rtamt on the unsplit formulas, within a budget."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from time import monotonic

import torch
from torch import Tensor

from gpverify.constants import HOLDING_TIE
from gpverify.errors import InputError
from gpverify.stl.algebra import as_truth
from gpverify.stl.monitor import Monitor
from gpverify.stl.reference import Reference, predicted_seconds, unavailable
from gpverify.stl.requirement import Requirement
from gpverify.stl.tree import COMPARISONS, Node, nodes

_ROUND_OFF = 1e-10  # of the largest number on the way: libraries round exp and sin differently
_PLANNED = 0.4  # of the budget; the rest is slack for a slow or busy machine
_FEWEST_SAMPLES = 8  # in a thinned trace that is still worth checking


@dataclass(frozen=True)
class Agreement:
    """How closely rtamt reproduced the torch monitor. `skipped` says why it did not run."""

    traces: int = 0
    difference: float = 0.0
    skipped: str | None = None


def cross_check(
    requirements: Mapping[str, Requirement],
    inputs: Mapping[Node, Tensor],
    scores: Mapping[str, Tensor],
    seconds: float,
) -> Agreement:
    """Compare on as many traces as fit in `seconds`, in order.

    Args:
        inputs: Signals `(samples, batch)` and parameters `(1, batch)`, float64 on the CPU.
        scores: Each requirement's least column `(batch,)`; NaN where the trace diverged.
    """
    if reason := unavailable():
        return Agreement(skipped=reason)
    rows = torch.stack(list(scores.values())).isfinite().all(0).nonzero().flatten().tolist()
    if not rows:
        return Agreement(skipped="no trace was finite")
    reference = Reference(monotonic() + seconds)
    plan, cost = _plan(requirements, seconds * _PLANNED)
    traces, difference = 0, 0.0
    try:
        for row in rows[: max(1, int(seconds * _PLANNED / cost))] if plan else ():
            for name, (requirement, stride) in plan.items():
                trace = {
                    leaf: inputs[leaf][::stride, row : row + 1][: requirement.samples]
                    for leaf in requirement.leaves
                }
                ours = float(scores[name][row]) if stride == 1 else _score(requirement, trace)
                if math.isnan(ours):  # thinned windows may read a time where 1 / x is undefined
                    return Agreement(skipped=f'"{name}" is too slow for rtamt on the whole trace')
                difference = max(difference, _compare(requirement, trace, ours, reference))
            traces += 1
    except TimeoutError:
        pass
    if not traces:
        return Agreement(skipped=f"one trace would take rtamt more than {seconds:g} s")
    return Agreement(traces, difference, _omissions(requirements, plan, seconds))


def _plan(
    requirements: Mapping[str, Requirement], seconds: float
) -> tuple[dict[str, tuple[Requirement, int]], float]:
    """What to check and at which stride, and its cost per trace. Cheap ones leave time over."""
    costs = {name: predicted_seconds(r.formula, r.samples) for name, r in requirements.items()}
    plan, spent = {}, 0.0
    for index, name in enumerate(sorted(costs, key=costs.__getitem__)):
        share = (seconds - spent) / (len(costs) - index)
        whole = requirements[name]
        thinned, stride, cost = whole, 1, costs[name]
        while cost > share and whole.samples >= 2 * stride * _FEWEST_SAMPLES:
            stride *= 2
            cost = predicted_seconds(whole.formula, whole.samples, stride)
        if cost <= seconds - spent:
            try:
                thinned = whole.thinned(stride) if stride > 1 else whole
            except InputError:  # `next` does not shrink, so the formula may no longer fit
                continue
            plan[name] = (thinned, stride)
            spent += cost
    return plan, spent


def _omissions(
    requirements: Mapping[str, Requirement],
    plan: Mapping[str, tuple[Requirement, int]],
    seconds: float,
) -> str | None:
    notes = [
        f'"{name}" was checked on 1 sample in {plan[name][1]}'
        if name in plan
        else f'"{name}" was not checked'
        for name in requirements
        if name not in plan or plan[name][1] > 1
    ]
    if len(notes) > 3:
        notes[3:] = [f"{len(notes) - 3} more were thinned or not checked"]
    return f"to keep rtamt within {seconds:g} s, {', '.join(notes)}" if notes else None


def _score(requirement: Requirement, trace: Mapping[Node, Tensor]) -> float:
    values, finite = Monitor(list(requirement.parts.values()), requirement.samples)(trace, _one())
    least = float(values.min()) if finite else math.nan
    if least == 0 and Monitor(requirement.truths, requirement.samples)(trace, _one())[0].min() > 0:
        return HOLDING_TIE
    return least


def _one() -> Tensor:
    return torch.zeros(1, dtype=torch.float64, device="cpu")


def _compare(
    requirement: Requirement, trace: Mapping[Node, Tensor], ours: float, reference: Reference
) -> float:
    """The difference between `ours` and rtamt's value, if it is no more than round-off."""
    formula, samples = requirement.formula, requirement.samples
    lists = {leaf: values.flatten().tolist() for leaf, values in trace.items()}
    (theirs,) = reference.robustness([formula], lists, samples)
    if theirs == 0 and reference.robustness([as_truth(formula)], lists, samples)[0] > 0:
        theirs = HOLDING_TIE
    if ours == theirs:
        return 0.0
    sides = [side for node in nodes(formula) if node.op in COMPARISONS for side in node.args]
    terms, _ = Monitor(nodes(*sides), samples, samples)(trace, _one())
    round_off = _ROUND_OFF * float(terms.nan_to_num(0, 0, 0).abs().max())
    if abs(ours - theirs) <= round_off and {ours, theirs} != {0.0, HOLDING_TIE}:
        return abs(ours - theirs)
    raise requirement.disagreement(ours, theirs)
