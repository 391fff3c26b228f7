"""Describes what programs can rely on in whichever gpverify is importable, as JSON.

At a release, pin it with `python tests/released/surface.py > tests/released/VERSION.json`.
A pinned file is never edited. This script uses public names alone, and grows with the surface.
"""

import contextlib
import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import scipy.signal
import typer.main
from typer.testing import CliRunner

import gpverify
from gpverify.cli import app

# docs/api.md calls these internal.
INTERNAL = {
    "Verifier": "record state restore forget_fit repeat_warnings replay reserved",
    "Result": "surrogate state restore evidence correction leading_counterexamples predictor "
    "fitted assurance by_chance counts error_counts",
}
# The versions of libraries, and the notes of `doctor`, that only some machines have.
OPTIONAL = {"rtamt", "cuda-bindings", "triton", "distributed", "fmpy", "gpu"}

MODEL = """
import gpverify

class Lag(gpverify.System):
    def initial(self, p):
        return {"y": p["start"]}

    def derivative(self, t, x, p):
        return {"y": -p["rate"] * x["y"]}
"""
BOX = """
[parameters]
start = { low = 0, high = 2, points = 9 }
rate = { low = 0.1, high = 2, points = 9 }

[search]
budget = 12
initial = 10
batch = 2
"""
ODE = """
[model]
ode = "lag.py:Lag"
duration = 1
step = 0.25

[requirements]
decays = "eventually (y <= 0.4)"
"""
# What a design review adds: a nominal point, listed values and a constraint.
REVIEW = """
[parameters]
start = { low = 0, high = 2, points = 9, nominal = 0.25 }
rate = { values = [0.1, 1, 2], nominal = 1 }

[constraints]
slow = "start + rate < 3.9"
"""


def arguments(function):
    """The names that can be passed by position, in order, and each argument's default."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return {
        "positional": [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD],
        "defaults": {
            p.name: "required" if p.default is p.empty else repr(p.default)
            for p in found
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        },
    }


def members(value):
    """An instance's public attributes and methods, without those of library classes."""
    kind = type(value)
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("gpverify")]
    inherited = {name for base in foreign for name in dir(base)}
    found = {}
    for name in sorted({*dir(value)} - inherited - {*INTERNAL.get(kind.__name__, "").split()}):
        if not name.startswith("_"):
            method = inspect.ismethod(getattr(value, name))
            found[name] = {"call": arguments(getattr(value, name))} if method else {}
    if isinstance(value, tuple):
        found["unpacks as"] = ", ".join(value._fields)
    if dataclasses.is_dataclass(value):
        found["dataclass"] = {}
    return found


def names():
    """The package's functions and classes."""
    found = {}
    for name in gpverify.__all__:
        value = getattr(gpverify, name)
        if isinstance(value, type) and issubclass(value, Exception):
            builtin = [base for base in value.__mro__ if base.__module__ == "builtins"]
            found[name] = {"is a": {base.__name__: {} for base in builtin}}
        else:
            found[name] = {"call": arguments(value)}
    return found


def objects():
    """Each class that a program makes or is handed, reached as a program would reach it."""
    problem, result = gpverify.load_problem("lag.toml"), gpverify.load_result("run")
    certified, swept = gpverify.load_result("certified"), gpverify.load_result("review")
    comparison = gpverify.compare(result, certified)
    instances = {
        "compare()": comparison,
        "compare().lost": comparison.lost,
        "LinearBlock": gpverify.LinearBlock(scipy.signal.lti([1], [1, 1])),
        "Result.certificate": certified.certificate,
        "Result.closest_call": result.closest_call,
        "Result.estimate": certified.estimate,
        "Result.margins[]": swept.margins["start"],
        "Result.margins[].above": swept.margins["start"].above,
        "Result.safe_ranges": swept.safe_ranges,
        "Execution": gpverify.Execution(),
        "Parameter": gpverify.Parameter(0, 1),
        "Problem": problem,
        "Problem.search()": problem.search(),
        "System": gpverify.System(),
        "Verifier": gpverify.Verifier(problem, device="cpu"),
        "Result": result,
        "Result.audit": result.audit,
        "Result.counterexamples[]": result.counterexamples[0],
        "Result.grid": result.grid,
        "Result.predict()": result.predict([[1, 1]]),
        "Result.provenance": result.provenance,
        "Result.provenance.agreement": result.provenance.agreement,
        "Result.samples": result.samples,
        "Result.summary": result.summary,
        "Result.summary.requirements[]": result.summary.requirements["decays"],
        "Result.traces[]": result.traces[0],
    }
    return {name: members(value) for name, value in instances.items()}


def options(command):
    """A command's arguments and flags, in the form of a function's."""
    positional = [p for p in command.params if p.param_type_name == "argument"]
    defaults = {f"argument {n + 1}": p for n, p in enumerate(positional)}
    for p in command.params:
        if p not in positional:
            defaults |= dict.fromkeys([*p.opts, *p.secondary_opts], p)
    return {
        "positional": [p.name for p in positional],
        "defaults": {
            name: "required" if p.required else str(p.default) for name, p in defaults.items()
        },
    }


def commands():
    program = typer.main.get_command(app)
    found = {"": program, **program.commands}
    return {f"gpverify {name}".strip(): {"call": options(one)} for name, one in found.items()}


def keys(value):
    """The keys of a JSON value, to any depth. Those of a list's items stand under "[]"."""
    if isinstance(value, dict):
        return {key: keys(inner) for key, inner in value.items() if key not in OPTIONAL}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {"[]": keys(value[0])}
    return {}


def answers():
    """The JSON keys of every command, in each form of its answer."""
    found = {}

    def enter(line, *more):
        outcome = CliRunner().invoke(app, [*line.split(), *more, "--json"], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        answer = json.loads(outcome.stdout)
        found[line] = keys(answer)
        return answer

    Path("lag.py").write_text(MODEL)
    Path("lag.toml").write_text(ODE + BOX)
    Path("rig.toml").write_text(BOX)
    Path("points.csv").write_text("start,rate\n1,1\n")
    Path("trace.csv").write_text("time,y\n0,1\n1,2\n")
    enter("examples")
    enter("init mine")
    enter("run lag.toml --out run --method paper --require 0 --no-fused")
    enter("audit run --samples 5 --no-fused")
    enter("report run --require 0")
    enter("sweep lag.toml --out sweep --require 0 --no-fused")
    Path("review.toml").write_text(ODE + REVIEW)
    enter("sweep review.toml --out review --no-fused")
    enter("report review --boundary boundary.csv")
    enter("run lag.toml --out certified --method paper --certify 0.2 --estimate 200 --no-fused")
    enter("compare run sweep --max-loss 1")
    enter("doctor --quick")
    for line in ("simulate lag.toml --no-fused", "predict run", "predict sweep"):
        enter(f"{line} --points points.csv")
        enter(f"{line} --points points.csv --out {line.split()[1]}.csv")
    enter("monitor", "always (y >= 0)", "trace.csv")
    for file in ("first.csv", "last.csv"):
        points = enter("ask rig.toml --out rig --method paper")["points"]
        rows = [f"{p['start']},{p['rate']},{p['rate'] - p['start'] + 0.01}\n" for p in points]
        Path(file).write_text("start,rate,robustness\n" + "".join(rows))
        enter(f"tell rig {file}")
    return found


def describe():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return {"json": answers(), "names": names(), "objects": objects(), "commands": commands()}


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
