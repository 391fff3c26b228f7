"""Seeded random formulas: the definitions, both monitors and the unsplit formula all agree."""

import math
import random

import pytest
import torch

from gpverify.constants import HOLDING_TIE
from gpverify.errors import InputError
from gpverify.stl.algebra import lower
from gpverify.stl.monitor import Monitor
from gpverify.stl.sliding import sliding_extreme, sliding_until
from tests.stl.helpers import noise, specify, tensors
from tests.stl.oracle import random_formula


def cases(seed, count):
    """Formulas that have a value; the others must be refused."""
    rng = random.Random(seed)
    while count:
        samples = rng.choice([1, 2, 9, 30, 45, 45])
        digits = rng.choice([0, 6])  # whole numbers give ties
        trace = {name: [round(rng.gauss(0, 1), digits) for _ in range(samples)] for name in "xy"}
        term = random_formula(rng, {**trace, "p": [0.3]}, rng.randint(1, 4))
        if not term.values or math.isinf(term.values[0]):
            with pytest.raises(InputError, match=r"the formula needs|no sample decides"):
                specify(term.text, samples=samples, parameters=["p"])
            continue
        count -= 1
        specification = specify(term.text, samples=samples, parameters=["p"])
        yield term, specification, tensors(**trace), {"p": tensors(p=0.3)["p"][0]}


@pytest.mark.parametrize("seed", range(4))
def test_torch_monitor_follows_the_definitions(seed):
    for term, specification, signals, parameters in cases(seed, 100):
        scores = specification.score(signals, parameters)
        assert scores.isfinite().all(), term.text
        assert scores.min().item() == pytest.approx(term.values[0], abs=1e-12), term.text


@pytest.mark.parametrize("seed", [10, 11])
def test_monitors_agree_on_every_column_and_on_the_unsplit_formula(seed, rtamt):
    for term, specification, signals, parameters in cases(seed, 40):
        ours = specification.score(signals, parameters)
        theirs = specification.score(signals, parameters, monitor="rtamt")
        assert torch.allclose(ours, theirs, rtol=0, atol=1e-12), term.text
        agreement = specification.cross_check(signals, parameters, seconds=600)
        assert (agreement.traces, agreement.skipped) == (1, None), term.text


def test_least_column_is_the_unsplit_robustness_to_the_last_bit():
    for term, specification, signals, parameters in cases(20, 150):
        batch = noise(len(signals["x"]), 16)
        formula = specification._requirements["r"].formula
        unsplit = Monitor([lower(formula)], specification.samples)
        inputs, like = specification._inputs(batch, {"p": parameters["p"].expand(16)})
        least = specification.score(batch, {"p": parameters["p"].expand(16)}).amin(1)
        least[least == HOLDING_TIE] = 0
        assert torch.equal(least, unsplit(inputs, like)[0].flatten()), term.text


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("length", [1, 2, 3, 6, 23, 32])
def test_sliding_folds_at_every_width(length, gradients):
    left, right = (v.requires_grad_(gradients) for v in noise(length, 3).values())
    for width in range(1, length + 1):
        lefts, rights = left.unfold(0, width, 1), right.unfold(0, width, 1)
        assert torch.equal(sliding_extreme(left, width, least=True), lefts.amin(2))
        assert torch.equal(sliding_extreme(left, width, least=False), lefts.amax(2))
        for past in (False, True):
            hold, goal = (lefts.flip(2), rights.flip(2)) if past else (lefts, rights)
            before = torch.nn.functional.pad(hold, (1, -1), value=math.inf).cummin(2).values
            expected = torch.minimum(before, goal).amax(2)
            assert torch.equal(sliding_until(left, right, width, past=past), expected)
