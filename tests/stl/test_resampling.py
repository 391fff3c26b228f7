"""Recorded traces put on even samples."""

import math

import numpy as np
import pytest
import torch

from gpverify.errors import InputError
from gpverify.stl import resample


def run(time, values, step=None):
    time, values = (torch.tensor(v, dtype=torch.float64) for v in (time, values))
    with torch.device("meta"):
        step, signals = resample(time, {"x": values}, step)
    return step, signals["x"].tolist()


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (np.arange(101) * 0.01, 0.01),
        (np.arange(101) * 0.01 + 1.7e9, 0.01),
        (np.arange(4001, dtype=np.float32) * np.float32(0.01), 0.01),
        ((np.arange(101) / 30).round(4), 1 / 30),
        (np.arange(3) * 0.0123, 0.0123),
    ],
)
def test_even_stamps_pass_through_and_give_the_step(time, step):
    values = list(range(len(time)))
    assert run(time, values) == (pytest.approx(step, rel=1e-12), values)


def test_uneven_stamps_are_interpolated_linearly():
    rng = np.random.default_rng(0)
    time, values = np.sort(rng.uniform(5, 9, 50)), rng.normal(size=50)
    expected = np.interp(np.arange(time[0], time[-1], 0.03), time, values)
    assert run(time, values, 0.03) == (0.03, pytest.approx(expected))
    assert run([0, 0.25, 0.3], [0, 25, 30], 0.1)[1] == pytest.approx([0, 10, 20, 30])


def test_a_repeated_stamp_is_a_jump():
    assert run([0, 1, 1, 2, 2], [0, 2, 10, 20, 7], 0.5)[1] == [0, 1, 10, 15, 7]


def test_a_value_that_is_not_finite_is_not_stepped_over():
    values = run([0, 0.4, 0.5, 0.6, 1, 2], [1, 1, math.inf, 1, 1, 1], 1)[1]
    assert values == pytest.approx([1, math.nan, 1], nan_ok=True)


@pytest.mark.parametrize(
    ("time", "step", "message"),
    [
        ([0, 1, 3], None, "uneven, from 1 to 2 s apart"),
        ([0, 2, 1], 1, "goes back from 2 to 1 s at sample 3"),
        ([0, math.nan, 1], 1, "time stamp 2 is nan"),
        ([1, 1, 1], 1, "must increase"),
        ([0, 1], 1, "there are 2 time stamps"),
        ([], 1, "at least one"),
        ([0, 1, 3], 1e-9, "past the limit"),
        ([0, 1, 3], 0, "above 0"),
    ],
)
def test_refusal(time, step, message):
    with pytest.raises(InputError, match=message):
        run(time, [1, 2, 3], step)
