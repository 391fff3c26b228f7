"""Uneven traces with events and ties, against a plain Boolean evaluator on a fine grid."""

import operator
import random

import numpy as np
import pytest
import torch

from gpverify.errors import InputError
from gpverify.stl.recorded import EndedEarly, specify
from tests.stl.helpers import tensors

FINE = 4  # grid times a second. Stamps and windows are whole seconds, so nothing lies between
COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARE |= {"==": operator.eq, "!=": operator.ne}
CONNECT = {"and": operator.and_, "or": operator.or_, "->": operator.le, "iff": operator.eq}
CONNECT |= {"xor": operator.ne}


class Boolean:
    """Random formulas, each with its truth at the grid times for which the trace is long enough.

    A signal keeps its last recorded value, and each row of an event is a grid time of its own.
    """

    def __init__(self, rng, time, signals):
        self.rng, self.signals, self.grid = rng, signals, []
        for row, stamp in enumerate(time):
            later = time[row + 1] if row + 1 < len(time) else stamp
            self.grid += [(stamp + k / FINE, row) for k in range(max(1, (later - stamp) * FINE))]
        self.time = [t for t, _ in self.grid]
        self.rows = [[row for _, row in self.grid].index(row) for row in range(len(time))]

    def formula(self, depth):
        rng = self.rng
        if not depth:
            op, name, level = rng.choice(list(COMPARE)), rng.choice("xy"), rng.randint(-1, 1)
            text, of = rng.choice([(name, int), (f"abs({name})", abs)])
            values = self.signals[name]
            return f"{text} {op} {level}", [COMPARE[op](of(values[r]), level) for _, r in self.grid]
        text, p = self.formula(depth - 1)
        op = rng.choice(["not", "next", "connect", "connect", *["window"] * 4, "until", "since"])
        if op == "not":
            return f"not ({text})", [not holds for holds in p]
        if op == "next":
            following = [[*self.rows, len(self.grid)][row + 1] for _, row in self.grid]
            return f"next ({text})", [p[k] for k in following if k < len(p)]
        low = rng.choice([0, 0, 1, 2])
        high = low + rng.choice([0, 1, 3, np.inf])
        if op == "window":
            op = rng.choice(["always", "eventually", "historically", "once"])
            past = op in ("historically", "once")
            fold = all if op in ("always", "historically") else any
            truth = [fold(p[k] for k in ks) for _, ks in self.windows(len(p), low, high, past)]
            # A condition that changes nothing keeps an empty past window from being left out.
            neutral = ("and x < 9" if fold is all else "or x > 9") * past
            return f"{op}[{low}, {high}] ({text}) {neutral}", truth
        other, q = self.formula(rng.randrange(depth))
        if op == "connect":
            op = rng.choice(list(CONNECT))
            return f"({text}) {op} ({other})", list(map(CONNECT[op], p, q))
        past = op == "since"
        truth = [
            any(q[k] and all(p[k + 1 : i + 1] if past else p[i:k]) for k in ks)
            for i, ks in self.windows(min(len(p), len(q)), low, high, past)
        ]
        return f"({text}) {op}[{low}, {high}] ({other}){' or x > 9' * past}", truth

    def windows(self, length, low, high, past):
        for i, now in enumerate(self.time[:length]):
            side = range(i + 1) if past else range(i, len(self.time))
            inside = [k for k in side if low <= abs(self.time[k] - now) <= high]
            if high == np.inf:
                inside = [k for k in inside if k < length]
            elif not past and (now + high > self.time[-1] or inside[-1] >= length):
                return
            if not inside and not past:
                return
            yield i, inside


def random_trace(rng):
    time = np.cumsum([0, 1, 3, *rng.choices([0, 1, 1, 2, 4], k=rng.randint(1, 8))]).tolist()
    rng.shuffle(gaps := np.diff(time).tolist())
    time = np.cumsum([0, *gaps]).tolist()
    return time, {name: [rng.randint(-1, 2) for _ in time] for name in "xy"}


def score(formula, time, step=None, monitor="torch", **signals):
    specification = specify({"r": formula}, np.array(time, float), step, signals=signals)
    return specification.score(tensors(**signals), {}, monitor=monitor).min().item()


@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_is_that_of_a_plain_boolean_evaluator(seed):
    rng, verdicts = random.Random(seed), []
    for _ in range(200):
        time, signals = random_trace(rng)
        text, truth = Boolean(rng, time, signals).formula(rng.randint(1, 4))
        if not truth:
            with pytest.raises(InputError, match="the formula needs"):
                score(text, time, **signals)
            continue
        verdicts.append(score(text, time, **signals))
        assert (verdicts[-1] > 0) == truth[0], (text, time, signals)
    assert min(verdicts.count(0), sum(0 < verdict < 1e-300 for verdict in verdicts)) > 15


def test_rtamt_gives_the_same_scores(rtamt):
    rng = random.Random(5)
    for _ in range(30):
        time, signals = random_trace(rng)
        text, truth = Boolean(rng, time, signals).formula(3)
        if truth:
            specification = specify({"r": text}, np.array(time, float), signals="xy")
            ours = specification.score(tensors(**signals), {})
            assert torch.equal(ours, specification.score(tensors(**signals), {}, monitor="rtamt"))
            assert specification.cross_check(tensors(**signals), {}, seconds=600).traces == 1


@pytest.mark.parametrize(
    ("formula", "time", "x", "expected"),
    [
        ("always[0, 1] (x < 1)", [0, 0.3, 2], [0, 0.15, 1], 0.5),  # a line between rows
        ("always[2, 12] (x < 0.5)", [0, 1, 10, 12], [0, 1, 0, 0], -0.5),  # a flag is held
        ("always[2, 3] (x > 3)", [0, 1, 10], [0, 3.3, 0], 0.3),  # at any level
        ("always (once[1, 2] (x > 0))", [0, 0.5, 4], [1, 2, 3], 1),
        ("always (s_prev (x > 0))", [0, 0.5, 4], [2, 3, 1], 2),
        ("(x > 0) since[1, 2] (x > 5) or x > 0", [0, 0.5, 4], [2, 3, 1], 2),
        ("eventually[2, 3] rise(x > 0.5)", [0, 1, 5], [0, 1, 1], -0.5),
        ("always (rise(x > 0.5) -> always[0, 2] (x > 0.5))", [0, 1, 4, 9], [0, 1, 0, 0], 0.5),
        ("always[0, 1] (x < 1)", [0, 1, 3], [0, 0, np.nan], 1),
        ("always (x < 1)", [0, 1, 3], [0, np.inf, 0], np.nan),
        ("always[1, 3] (1 / x > 0)", [0, 1, 3], [0, 1, 2], 0.5),
        ("always (1 / x > 0)", [0, 1, 3], [0, 1, 2], np.nan),
    ],
)
def test_between_the_rows(formula, time, x, expected):
    assert score(formula, time, x=x) == pytest.approx(expected, nan_ok=True)


def test_stamps_in_float32_reach_the_step_that_they_stand_for():
    time = np.float32([0, 0.25, 0.3, 0.7])
    assert (
        score("always[0, 0.7] (x < 2) and eventually[0, 0.3] (x > 0)", time, 0.1, x=[0, 0, 1, 0])
        == 1
    )


def test_even_and_uneven_traces_have_the_same_columns():
    formulas = {"a": "always (abs(x) < 1)", "b": "always[0, 1] (x > 0)", "c": "G[0, 3] x > 1"}
    even = np.arange(41) / 10
    both = [specify(formulas, time, 0.1, signals="x") for time in (even, even**2 / 4)]
    assert both[0].columns == both[1].columns


@pytest.mark.parametrize("even", [False, True])
def test_a_verdict_that_is_called_certain_is_that_of_the_whole_trace(even):
    rng, decided = random.Random(7), []
    for _ in range(80):
        time, signals = random_trace(rng)
        time = list(range(len(time))) if even else time
        text, _ = Boolean(rng, time, signals).formula(rng.randint(1, 3))
        rows = rng.randint(3, len(time) - 1)
        if time[rows - 1] == time[rows] or (len(set(np.diff(time[:rows]))) == 1) != even:
            continue
        try:
            holds = score(text, time, **signals) > 0
        except InputError:
            continue
        stamps, known = np.array(time[:rows], float), {"signals": "xy", "parameters": ()}
        early = EndedEarly({"r": text}, stamps, None, time[-1], **known)
        part = tensors(**{name: values[:rows] for name, values in signals.items()})
        decided.append(early.decided(part, {}).item())
        if decided[-1]:
            assert (early.score(part, {}).min().item() > 0) == holds, (text, time, signals, rows)
    assert 20 < sum(decided) < len(decided)


@pytest.mark.parametrize(
    ("formula", "step", "warning"),
    [
        ("always[0, 0.1] (x < 1)", 20, "holds only one sample, because the step of 20 s"),
        ("always[0, 0.1] (x < 1)", 0.1, None),
        ("always[1, 1] (x < 1)", 1, None),
        ("always (x > 0 -> always[0, 2] (x < 1))", 1, "stops 2 s before the trace does"),
        ("always (x < 1 and eventually[0, 2] (x > 0))", 1, "stops 2 s before"),
        ("always (x > 0 -> eventually[0, 2] (x < 1))", 1, None),
        ("always (x[t + 3] > x[t])", 1, None),
        ("always[0, 7] (x > 0 -> always[0, 2] (x < 1))", 1, None),
    ],
)
def test_warnings(formula, step, warning):
    found = specify({"r": formula}, np.arange(10.0) * step, signals="x").warnings
    assert [warning in caveat.text for caveat in found] == [True] * bool(warning)
