"""Time stamps, checked and told apart as even or uneven."""

import math

import numpy as np
import pytest
import torch

from gpverify.errors import InputError
from gpverify.stl.stamps import elapsed, even_step


def step_of(time):
    time = torch.tensor(time, dtype=torch.float64)
    with torch.device("meta"):
        return even_step(elapsed(time), None)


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
def test_even_stamps_give_their_step(time, step):
    assert step_of(time) == pytest.approx(step, rel=1e-12)


@pytest.mark.parametrize("time", [[0, 1, 3], [0, 1, 1, 2]])
def test_uneven_stamps_and_events_have_no_step(time):
    assert step_of(time) is None


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([0, 2, 1], "goes back from 2 to 1 s at sample 3"),
        ([0, math.nan, 1], "time stamp 2 is nan"),
        ([1, 1, 1], "must increase"),
        ([], "at least one"),
    ],
)
def test_refusal(time, message):
    with pytest.raises(InputError, match=message):
        step_of(time)
