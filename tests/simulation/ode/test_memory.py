"""A model that remembers outside its states is found out, however late the memory matters."""

import functools
import itertools
import random
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from gpverify import Problem, System
from tests.simulation.systems import column, problem, run, simulator, spaced

CALLS = 0
LOG = []


class Delayed(System):
    """y' = -k y(t - 0.5), which is unstable for k > pi. The delay line is a list."""

    period = 0.02

    def initial(self, p):
        self.past = []
        return {"y": 1.0, "u": 0.0}

    def update(self, t, x, p):
        self.past.append(x["y"])
        return {"u": -p["k"] * (self.past[-26] if len(self.past) > 25 else x["y"])}

    def derivative(self, t, x, p):
        return {"y": x["u"]}


@pytest.mark.parametrize("fused", [True, None])
def test_a_delay_line_in_a_list_runs_eagerly_after_a_line(fused):
    formula = {"settles": "always[8, 10] (abs(y) <= 0.1)"}
    subject = Problem(Delayed(), {"k": (0.5, 5)}, formula, duration=10, step=0.02)
    ours = simulator(subject, notes := [], fused=fused)
    assert run(ours, column(5.0)).robustness.item() == pytest.approx(-422.6, abs=0.05)
    assert ours.settings()["path"] == "eager"
    (note,) = notes
    assert "self.past" in note
    assert "make it a state" in note


class Filter(nn.Module):
    last = None

    def forward(self, y):
        self.last = y


class Slotted:
    __slots__ = ("count",)


def model(remember):
    class Model(System):
        period = 0.1
        shared = 0

        def __init__(self):
            self.register_buffer("latch", torch.zeros(2, dtype=torch.bool))
            self.count, self.first, self.on = 0, None, torch.tensor(False)
            self.line, self.table, self.array = deque(maxlen=3), {"n": 0}, np.zeros(2)
            self.filter, self.helper, self.slotted = Filter(), SimpleNamespace(n=0), Slotted()
            self.counter, self.rng = itertools.count(), np.random.default_rng(0)
            self.generator, self.steps = torch.Generator(), (n for n in itertools.count())
            self.slotted.count = 0

        @functools.cached_property
        def gain(self):
            return torch.tensor(2.0)

        def initial(self, p):
            return {"y": p["a"], "u": 0.0}

        def derivative(self, t, x, p):
            return {"y": x["u"]}

        def update(self, t, x, p):
            remember(self, t, x["y"])
            return {"u": -x["y"]}

    return Model()


def count_globally(self, t, y):
    global CALLS
    CALLS += 1


def in_a_closure():
    calls = 0

    def remember(self, t, y):
        nonlocal calls
        calls += 1

    return remember


MEMORIES = [
    ("self.count", lambda s, t, y: setattr(s, "count", s.count + 1)),
    ("self.first", lambda s, t, y: setattr(s, "first", y if s.first is None else s.first)),
    ("self.started", lambda s, t, y: setattr(s, "started", True)),
    ("self.on", lambda s, t, y: setattr(s, "on", s.on | (t > 500))),
    ("self.latch", lambda s, t, y: s.latch[1:].logical_or_(t > 500)),
    ("self.line", lambda s, t, y: s.line.append(y)),
    ("self.table['n']", lambda s, t, y: s.table.update(n=s.table["n"] + 1)),
    ("self.array", lambda s, t, y: np.add(s.array, 1, out=s.array)),
    ("self.filter.last", lambda s, t, y: s.filter(y)),
    ("self.helper.n", lambda s, t, y: setattr(s.helper, "n", s.helper.n + 1)),
    ("self.slotted.count", lambda s, t, y: setattr(s.slotted, "count", s.slotted.count + 1)),
    ("self.counter", lambda s, t, y: next(s.counter)),
    ("keeps memory", lambda s, t, y: next(s.steps)),
    ("self.rng", lambda s, t, y: s.rng.normal()),
    ("self.generator", lambda s, t, y: torch.rand(1, generator=s.generator)),
    ("Model.shared", lambda s, t, y: setattr(type(s), "shared", s.shared + 1)),
    ('"CALLS"', count_globally),
    ('"LOG"', lambda s, t, y: LOG.append(1)),
    ('"calls"', in_a_closure()),
    ('"seen"', lambda s, t, y, seen=[]: seen.append(1)),
    ("random numbers", lambda s, t, y: torch.randn_like(y)),
    ("random numbers", lambda s, t, y: np.random.normal()),
    ("random numbers", lambda s, t, y: random.random()),
]


@pytest.mark.parametrize(("name", "remember"), MEMORIES, ids=[name for name, _ in MEMORIES])
def test_memory_is_named_before_it_has_mattered(name, remember):
    ours = simulator(problem(model(remember)), notes := [], fused=True)
    run(ours, spaced(2))
    assert ours.settings()["path"] == "eager"
    (note,) = notes
    assert name in note


def test_a_constant_that_is_made_at_its_first_use_is_no_memory():
    ours = simulator(problem(model(lambda s, t, y: s.gain * y)), fused=True)
    run(ours, spaced(2))
    assert ours.settings()["path"] == "fused"


def test_each_batch_starts_with_the_memory_that_the_model_was_given():
    class Summing(System):
        period, total = 0.1, 0.0

        def initial(self, p):
            return {"y": 0.0}

        def update(self, t, x, p):
            self.total = self.total + p["a"]
            return {"y": self.total}

    ours = simulator(problem(Summing()))
    for count in (1, 40, 1):
        assert run(ours, spaced(count)).robustness[0].item() == pytest.approx(10 - 1.0)


def test_an_outside_module_whose_mode_matters_gets_a_warning():
    class Cautious(nn.Module):
        def forward(self, y):
            return y / 2 if self.training else y

    policy, plain = Cautious(), nn.Tanh()
    subject = problem(model(lambda s, t, y: policy(plain(y))))
    simulator(subject, notes := [])
    (note,) = notes
    assert 'the module "policy" is in training mode' in note
    policy.eval()
    simulator(subject)
