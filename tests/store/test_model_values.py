"""A changed value is refused or doubted, whatever it is called and wherever it is kept."""

import json
import random
import subprocess
import sys
import textwrap
from types import ModuleType

import pytest
import torch

from gpverify import InputError, Problem
from gpverify.store.fingerprint.comparison import only_clocks_differ
from gpverify.store.fingerprint.description import changes, describe, unsure_changes
from gpverify.workflows.sweep import sweep

BOX = {"a": (0, 1, 4)}
HEAD = """\
import collections, dataclasses, datetime, functools, logging, os, re, sys, threading, time, types
import numpy as np, torch
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Runs a script in which `X` is given, and returns the problem of its `model`."""

    def load(source, x=None):
        path, module = tmp_path / "script.py", ModuleType("script")
        path.write_text(HEAD + textwrap.dedent(source))
        module.__file__, module.X = str(path), x
        monkeypatch.setitem(sys.modules, "script", module)
        exec(compile(path.read_text(), path, "exec"), vars(module))
        return Problem(module.model, BOX)

    return load


@pytest.fixture
def compare(load, tmp_path):
    """The refused and the doubted changes when a script is run again with another `X`."""

    def compare(source, first, second):
        before = json.loads(json.dumps(describe(load(source, first), tmp_path / "run")))
        now = describe(load(source, second), tmp_path / "run", before)
        return changes(before, now), unsure_changes(before, now)

    return compare


def stored(folder):
    return json.loads((folder / "run.json").read_text())["problem"]


NAMES = ["time", "error", "add", "now", "info", "sleep", "put", "label", "run_id", "log", "calls"]
SHAPES = {
    "dict": """
        {held} = {{"{gain}": X, "{stamp}": STAMP}}
        model = lambda p: 1 - {held}["{gain}"] * p["a"]""",
    "list": """
        {held} = [X, STAMP]
        model = lambda p: 1 - {held}[0] * p["a"]""",
    "dataclass": """
        Kind = dataclasses.make_dataclass("Kind", ["{gain}", "{stamp}"])
        Kind.__module__ = __name__
        {held} = Kind(X, STAMP)
        model = lambda p: 1 - {held}.{gain} * p["a"]""",
    "attribute": """
        class Model:
            def __init__(self, *given):
                self.{gain}, self.{stamp} = given
            def __call__(self, p):
                return 1 - self.{gain} * p["a"]
        model = Model(X, STAMP)""",
    "closure": """
        def make({held}):
            return lambda p: 1 - {held}["{gain}"] * p["a"]
        {held} = {{"{gain}": X, "{stamp}": STAMP}}
        model = make({held})""",
    "default argument": """
        {held} = (X, STAMP)
        def model(p, {gain}={held}[0]):
            return 1 - {gain} * p["a"]""",
    "class attribute": """
        {gain} = STAMP
        class {held}:
            {gain} = X
        model = lambda p: 1 - {held}.{gain} * p["a"]""",
    "local copy": """
        {held} = types.SimpleNamespace({gain}=X, {stamp}=STAMP)
        def model(p):
            factor = {held}.{gain}
            loss = factor * p["a"]
            return 1 - loss""",
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", SHAPES)
def test_a_gain_is_refused_whatever_it_is_called(compare, shape, seed):
    draw = random.Random(f"{shape} {seed}")
    held, gain, stamp = (draw.choice(["", "_"]) + name for name in draw.sample(NAMES, 3))
    source = SHAPES[shape].format(held=held.upper(), gain=gain, stamp=stamp)
    source = source.replace("STAMP", "__import__('time').strftime('%Y')")
    assert compare(source, 1.5, 1.5) == ([], [])
    (refusal,), _ = compare(source, 1.5, 4.0)
    assert (f"{held.upper()}[0]" if shape == "list" else gain) in refusal


HIDDEN = {
    "text beside a stamp": "S = {'mode': str(X), 't': time.time()}\nmodel = lambda p: S['mode']",
    "code beside a stamp": """
        S = {"f": (lambda: 1) if X == 1 else (lambda: 2), "t": time.strftime("%Y")}
        model = lambda p: S["f"]()""",
    "argument of a call named error": """
        class Loop:
            def error(self, gain):
                self.last = gain
        def model(p):
            loop = Loop()
            loop.error(X)
            return loop.last""",
    "condition of a raise": "def model(p):\n    if X > 1:\n        raise ValueError\n    return 1",
    "unspelled private attribute": """
        S = types.new_class("S", exec_body=lambda body: body.update(__module__=__name__))()
        S._k = X
        model = lambda p: sum(vars(S).values())""",
    "global with two underscores": "__k__ = X\nmodel = lambda p: __k__",
    "class attribute with two": "class S:\n    __k__ = X\nmodel = lambda p: S.__k__",
    "global that a constructor reads": """
        class Loop:
            def __init__(self):
                self.gain = X
        model = lambda p: Loop().gain""",
    "factory of a dataclass": """
        @dataclasses.dataclass
        class Loop:
            gains: list = dataclasses.field(default_factory=lambda: [X])
        model = lambda p: Loop().gains[0]""",
    "global that is looked up": "model = lambda p: globals()['x'.upper()]",
    "attribute of a function": "def model(p):\n    return model.k\nmodel.k = X",
    "module in a container": "S = [types.ModuleType('c')]\nS[0].k = X\nmodel = lambda p: S[0].k",
    "module as an argument": """
        config = types.ModuleType("config")
        config.k = X
        read = lambda module: module.k
        model = lambda p: read(config)""",
    "attribute of a dict": "class S(dict): ...\ns = S()\ns.k = X\nmodel = lambda p: s.k",
    "method of a tuple": """
        class S(tuple):
            gain = lambda self: X
        s = S()
        model = lambda p: s.gain()""",
    "default of a dict": "S = collections.defaultdict(lambda: X)\nmodel = lambda p: S[0]",
    "value under an odd key": "S = {float: X}\nmodel = lambda p: S[float]",
    "bound method of a dict": "get = {'k': X}.get\nmodel = lambda p: get('k')",
    "duration": "S = datetime.timedelta(X)\nmodel = lambda p: S.days",
    "pattern": "S = re.compile(str(X))\nmodel = lambda p: bool(S.match('1'))",
    "generator of numbers": "S = np.random.default_rng(X)\nmodel = lambda p: S.random()",
    "folder": "S = os.path.abspath(f'/data/{X}')\nmodel = lambda p: len(os.listdir(S))",
    "choice between two": "A, B = [1], [2]\nZ = [A, B][X - 1]\nmodel = lambda p: A + B + Z",
    "option of a library": """
        from scipy.interpolate import RegularGridInterpolator as Table
        S = [Table([[0, 1]], [0.0, 1.0], ["linear", "nearest"][X - 1])]
        model = lambda p: S[0]([p["a"]])""",
    "training mode": "S = torch.nn.Dropout().train(X == 1)\nmodel = lambda p: S(torch.ones(1))",
    "hook": """
        S = torch.nn.Tanh()
        S.register_forward_hook(lambda *_: X)
        model = lambda p: S(torch.ones(1))""",
    "end of a long list": "S = [time.strftime('%Y'), *range(10**5), X]\nmodel = lambda p: S[-1]",
}


@pytest.mark.parametrize("place", HIDDEN)
def test_no_change_is_passed_over(compare, place):
    source = HIDDEN[place].replace("time.time()", "time.strftime('%Y')")
    assert compare(source, 1, 1) == ([], [])
    assert any(compare(source, 1, 2))


def test_an_attribute_that_appears_is_doubted(compare):
    source = """
        S = types.SimpleNamespace(a=1, **X)
        model = lambda p: getattr(S, "k", 1)"""
    assert compare(source, {}, {"k": 2}) == ([], ["the value of S.k"])


def test_the_command_line_is_doubted_if_the_model_reads_it(load, tmp_path, monkeypatch):
    descriptions = []
    for gain in ("1", "2"):
        monkeypatch.setattr(sys, "argv", ["script.py", gain])
        descriptions.append(describe(load("model = lambda p: float(sys.argv[1])"), tmp_path))
    assert unsure_changes(*descriptions) == ["the value of sys.argv[1]"]


BOOKKEEPING = {
    'S["began"]': """
        S = {"gain": 2.0, "began": time.perf_counter()}
        def model(p):
            end = time.perf_counter()
            return {"y": S["gain"] * p["a"], "elapsed": end - S["began"]}""",
    "S[1]": """
        S = (2.0, time.perf_counter())
        def model(p):
            end = time.perf_counter()
            return {"y": S[0] * p["a"], "elapsed": end - S[1]}""",
    'S["job"]': """
        S = {"job": X, "year": time.strftime("%Y")}
        model = lambda p: len(open(f"{S['job']}.txt").read()) * p["a"]""",
    'S["deadline"]': """
        S = {"deadline": time.time() + 99}
        model = lambda p: -1 if time.time() > S["deadline"] else 1""",
    "stamp": """
        stamp = str(time.perf_counter())
        def model(p):
            print(stamp)
            return 1 if p["a"] > 2 else -1""",
    "BEGAN": "BEGAN = time.perf_counter()\nmodel = lambda p: p['a'] + 0 * BEGAN",
    "X": "def model(p):\n    print(2 * X)\n    return 1",
    "model._id": """
        class Model:
            __call__ = lambda self, p: 1
        model = Model()
        model._id = X""",
}


@pytest.mark.parametrize("name", BOOKKEEPING)
def test_bookkeeping_is_doubted_and_not_refused(compare, name):
    assert compare(BOOKKEEPING[name], 1, 2) == ([], [f"the value of {name}"])


COUNTS = """
    STATE, LOG, CACHE = {"calls": 0, "gain": 2.0, "level": X}, [], {}
    def model(p):
        STATE["calls"] += 1
        STATE["level"] *= 0.5
        LOG.append(dict(p))
        return CACHE.setdefault(p["a"], STATE["gain"] * STATE["level"])
    """


def test_what_a_model_changes_itself_is_known_as_it_began_and_as_it_was_left(load, tmp_path):
    folder, problem = tmp_path / "run", load(COUNTS, 1.0)

    def compared(problem):
        now = describe(problem, folder, stored(folder))
        return changes(stored(folder), now), unsure_changes(stored(folder), now)

    sweep(problem, out=folder)
    assert compared(problem) == ([], [])
    sweep(problem, out=folder, retry_errors=True)
    assert compared(load(COUNTS, 1.0)) == ([], [])
    assert describe(load(COUNTS, 1.0), folder, stored(folder)) == stored(folder)
    assert compared(load(COUNTS, 3.0)) == ([], ['the value of STATE["level"]'])
    state = problem.model.__globals__["STATE"]
    state["level"] = 3.0
    refused, doubted = compared(problem)
    assert not refused
    assert {'the value of STATE["level"]', "the value of LOG"} <= set(doubted)
    assert len(doubted) == 4
    state["gain"] = 4.0
    with pytest.raises(InputError, match=r'STATE\["gain"\]'):
        sweep(problem, out=folder)


SCRIPT = """
from pathlib import Path
from scipy import interpolate, stats
import json, gpverify
from gpverify.store.fingerprint.description import changes, describe, unsure_changes
SETTINGS = {"gain": float(sys.argv[1]), "label": sys.argv[2] + time.strftime("")}
HERE, LOG, LOCK, CALLS = Path(__file__).parent, logging.getLogger(__name__), threading.Lock(), []
NOISE, CURVE = stats.norm(0, 1), interpolate.interp1d([0, 1], [0, 1])
NET, TAGS = torch.nn.Sequential(torch.nn.Tanh()), {"a", "b", "c", HERE}
def margin(p):
    with LOCK:
        LOG.info("%s %s %s", HERE, NET, TAGS)
        CALLS.append(p)
    return NOISE.cdf(0) - SETTINGS["gain"] * float(CURVE(p["a"]))
problem, folder = gpverify.Problem(margin, {"a": (0, 1, 4)}), HERE / "run"
if folder.exists():
    before = json.loads((folder / "run.json").read_text())["problem"]
    answers = []
    for change in ({}, {"label": "tuesday"}, {"gain": 4.1}):
        SETTINGS |= change
        now = describe(problem, folder, before)
        answers.append([changes(before, now), unsure_changes(before, now)])
    print(json.dumps(answers))
else:
    from gpverify.workflows.sweep import sweep
    sweep(problem, out=folder)
"""


def test_a_script_in_another_process_and_place(tmp_path):
    def run(folder):
        command = [sys.executable, folder / "check.py", "1.055", "monday"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    (tmp_path / "one").mkdir()
    (tmp_path / "one" / "check.py").write_text(HEAD + SCRIPT)
    run(tmp_path / "one")
    same, relabelled, retuned = json.loads(run((tmp_path / "one").rename(tmp_path / "two")))
    assert same == [[], []]
    assert relabelled == [[], ['the value of SETTINGS["label"]']]
    assert 'SETTINGS["gain"]' in retuned[0][0]


@pytest.mark.parametrize(
    "held",
    [
        "{i: {j: float(j) for j in range(200)} for i in range(200)}",
        "[[float(i)] * 3 for i in range(10**5)]",
        "torch.nn.Sequential(*(torch.nn.Tanh() for _ in range(300)))",
    ],
)
def test_a_large_value_takes_little_room(load, tmp_path, held):
    source = f"S = [time.strftime('%Y'), {held}]\nmodel = lambda p: len(S)"
    description = describe(load(source), tmp_path)
    assert len(json.dumps(description)) < 40_000
    assert unsure_changes(description, describe(load(source), tmp_path)) == []


@pytest.mark.parametrize(
    "held", ["[types.SimpleNamespace() for _ in range(10**5)]", "np.broadcast_to(0.0, 10**12)"]
)
def test_a_value_too_large_to_record_is_always_doubted(compare, held):
    source = f"S = {{'year': time.strftime('%Y'), 'big': {held}}}\nmodel = lambda p: len(S)"
    assert compare(source, 1, 1) == ([], ['the value of S["big"]'])


def test_an_unreadable_value_is_always_doubted(compare):
    weight = torch.empty(1, device="meta")
    assert compare("S = {'w': X}\nmodel = lambda p: S['w']", weight, weight)[1] == [
        'the value of S["w"]'
    ]


RELEASED = """
    SETTINGS = {"gain": 2.0, "label": time.strftime("%Y")}
    TABLE, COUNT = {"k": [X, "text"]}, [0]
    def model(p):
        COUNT[0] += 1
        return TABLE["k"][0] - SETTINGS["gain"] * p["a"]
    """
# As the last release that passed over values stored them, after a run with X = 1.5.
RELEASED_VALUES = {
    "model": "9372c470eeadd5ec",
    "COUNT": "5fa6a57f11f2e1ac",
    "TABLE": "09ca591f6a2bcdbf",
    "COUNT[0]": None,
    "TABLE['k']": "cd9cd0d961ead136",
    "TABLE['k'][0]": "eec6bc83d4872b07",
    "TABLE['k'][1]": "2691d7cf4f12b49c",
}


def test_what_an_earlier_release_did_not_record_is_doubted(load, tmp_path):
    now = describe(load(RELEASED, 1.5), tmp_path)
    entry = {key: now["model"][key] for key in ("name", "files", "contents")}
    oldest = now | {"model": entry}
    assert changes(oldest, now) == []
    assert unsure_changes(oldest, now) == [
        *(f"the value of {name}" for name in ("COUNT", "SETTINGS", "TABLE")),
        "the code of model()",
    ]
    entry |= {"data": {}, "values": RELEASED_VALUES, "code": now["model"]["code"]}
    before = now | {"model": entry}
    now = describe(load(RELEASED, 1.5), tmp_path, before)
    assert changes(before, now) == []
    assert unsure_changes(before, now) == ["the value of COUNT[0]", "the value of SETTINGS"]
    assert 'TABLE["k"][0]' in changes(before, describe(load(RELEASED, 2.5), tmp_path, before))[0]


@pytest.mark.parametrize(
    "held",
    [
        "[np, torch][X]",
        "np.zeros(3, [np.int64, np.float64][X])",
        "np.ma.masked_array([1.0, 9.0], [0, X], fill_value=9.0)",
    ],
)
def test_what_has_the_same_bytes_and_is_another_thing_is_doubted(compare, held):
    source = f"HELD = {held}\nmodel = lambda p: use(HELD)"
    assert compare(source, 0, 0) == ([], [])
    assert any("HELD" in change for changed in compare(source, 0, 1) for change in changed)


@pytest.mark.parametrize(
    ("held", "use"),
    [("str(X)", 'S["it"] != "1"'), ("X", 'S["it"] > 1'), ("np.full(2, X)", 'np.sum(S["it"])')],
)
def test_what_is_compared_or_is_an_array_is_refused_beside_a_time_stamp(compare, held, use):
    source = f'S = {{"it": {held}, "started": time.time()}}\nmodel = lambda p: float({use})'
    assert compare(source, 1, 1) == ([], ['the value of S["started"]'])
    (refusal,), _ = compare(source, 1, 2)
    assert 'S["it"]' in refusal


@pytest.mark.parametrize(
    ("held", "change", "only_clocks"),
    [
        ("time.time()", "", True),
        ("datetime.datetime.now()", "", True),
        ("time.time()", "if X: S['resonance'] = True", False),
    ],
)
def test_a_container_is_no_clock_because_it_holds_one(load, tmp_path, held, change, only_clocks):
    source = f"S = {{'began': {held}}}\n{change}\nmodel = lambda p: use(S)"
    before = describe(load(source, 0), tmp_path)
    now = describe(load(source, 1), tmp_path, before)
    assert unsure_changes(before, now)
    assert only_clocks_differ(before["model"], now["model"]) == only_clocks
