"""One system by every route, against its exact solution."""

import itertools
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from typer.testing import CliRunner

import gpverify
from gpverify import Execution, Problem, Verifier, verify
from gpverify.cli import app
from tests.simulation.blackbox.fmus import build_fmu

BOX = {"k": (0.5, 4, 101), "c": (0.2, 3, 101)}
FORMULAS = {"settles": "always[6, 10] (abs(x) <= 0.05)", "overshoot": "always (x >= -0.2)"}
GRID = np.array(list(itertools.product(*(np.linspace(*axis) for axis in BOX.values()))))
SEARCH = {"budget": 100, "initial": 25, "batch": 25, "seed": 0, "device": "cpu"}


def exact_robustness(rows):
    """By requirement, for the spring x'' = -k x - c x' sampled every 0.05 s."""
    step = expm(0.05 * np.array([[[0, 1], [-k, -c]] for k, c in rows]))
    states = [np.tile([[1.0], [0.0]], (len(rows), 1, 1))]
    for _ in range(200):
        states.append(step @ states[-1])
    x = np.array(states)[:, :, 0, 0]
    return {"settles": 0.05 - abs(x[120:]).max(0), "overshoot": x.min(0) + 0.2}


@pytest.fixture(scope="module")
def truth():
    return np.minimum(*exact_robustness(GRID).values()) > 0


class Spring(gpverify.System):
    def initial(self, p):
        return {"x": 1.0, "v": 0.0}

    def derivative(self, t, x, p):
        return {"x": x["v"], "v": -p["k"] * x["x"] - p["c"] * x["v"]}


def with_scipy(p):
    def derivative(t, y):
        return [y[1], -p["k"] * y[0] - p["c"] * y[1]]

    solution = solve_ivp(derivative, (0, 10), [1, 0], t_eval=np.linspace(0, 10, 201), rtol=1e-6)
    return {"time": solution.t, "x": solution.y[0]}


def problem(model):
    return Problem(model, BOX, FORMULAS, duration=10, step=0.05)


def by_ask_and_tell():
    verifier = Verifier(Problem(None, BOX), **SEARCH)
    while len(points := verifier.ask()):
        scores = exact_robustness(points.tolist())
        verifier.tell(points, {name: torch.tensor(values) for name, values in scores.items()})
    return verifier.result()


def test_every_route_gives_the_same_region(tmp_path, truth):
    results = {
        "torch": verify(problem(Spring()), execution=Execution(fused=False), **SEARCH),
        "scipy": verify(problem(with_scipy), **SEARCH),
        "FMU": verify(problem(build_fmu(tmp_path)), **SEARCH),
        "ask and tell": by_ask_and_tell(),
    }
    regions = {name: (result.map > 0.5).flatten().numpy() for name, result in results.items()}
    assert 0.2 < truth.mean() < 0.8
    for left, right in itertools.combinations(regions := regions | {"exact": truth}, 2):
        differing = (regions[left] != regions[right]).mean()
        print(f"{left} and {right} differ on {differing:.2%} of the grid")
        assert differing <= 0.01


def test_a_cluster_gives_the_same_run_as_none(site):
    spring = problem(lambda p: {"time": [0, 10], "x": [p["c"] - 1, (p["k"] - p["c"]) / 50]})
    search = SEARCH | {"budget": 30, "method": "straddle"}
    alone = verify(spring, **search)
    spread = verify(spring, execution=Execution(cluster=site.staff(1).address), **search)
    assert spread.samples.points.unique(dim=0).equal(alone.samples.points.unique(dim=0))
    torch.testing.assert_close(spread.map, alone.map)
    assert spread.counterexamples == alone.counterexamples


def test_the_manual_s_example(tmp_path, monkeypatch, truth):
    page = (Path(__file__).parents[2] / "docs/simulators.md").read_text(encoding="utf-8")
    code, toml, command = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:3]
    monkeypatch.chdir(tmp_path)
    Path("spring.py").write_text(code)
    Path("spring.toml").write_text(toml)
    outcome = CliRunner().invoke(app, [*shlex.split(command)[1:], "--json"])
    assert outcome.exit_code == 0, outcome.output
    assert json.loads(outcome.stdout)["satisfied_fraction"] == pytest.approx(truth.mean(), abs=0.02)


def test_an_fmu_is_certified(tmp_path, truth):
    result = verify(problem(build_fmu(tmp_path)), **SEARCH | {"budget": 25}, certify=0.03)
    wrong = (result.map > 0.5).flatten().numpy() != truth
    assert wrong.mean() <= result.certificate.error_bound <= 0.03


def test_a_cluster_gives_the_same_certificate_as_none(site):
    def stepped(p):
        return 1.2 + 0.2 * p["k"] - p["c"] + 0.2 * abs(3 * p["k"] % 1 - 0.5)

    ranges = Problem(stepped, {"k": (0.5, 4), "c": (0.2, 3, 21)})
    search = {"budget": 20, "initial": 20, "certify": 0.03}
    alone = verify(ranges, **search)
    spread = verify(ranges, execution=Execution(cluster=site.staff(1).address), **search)
    assert alone.certificate.met
    assert spread.certificate == alone.certificate
    torch.testing.assert_close(spread.map, alone.map)
