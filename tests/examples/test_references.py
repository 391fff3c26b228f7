"""The examples against robustness from an independent implementation of the same equations."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gpverify import load_problem
from tests.simulation.systems import run, simulator


def reference(name):
    table = torch.from_numpy(
        np.loadtxt(Path(__file__).with_name(f"{name}.csv"), delimiter=",", skiprows=1)
    )
    return table[:, :-1], table[:, -1]


@pytest.mark.parametrize(
    ("name", "tolerance"), [("mrac", 0.005), ("mrac-temporal", 0.005), ("autopilot", 0.2)]
)
def test_robustness_matches_the_reference(name, tolerance):
    points, expected = reference(name)
    found = run(simulator(load_problem(name)), points).robustness
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def test_fused_mrac_equals_eager_in_any_batch_and_its_step_is_short_enough():
    problem, (points, _) = load_problem("mrac"), reference("mrac")
    fused = simulator(problem, fused=True)
    samples = run(fused, points)
    expected = run(simulator(problem), points).scores
    torch.testing.assert_close(samples.scores, expected, atol=1e-9, rtol=0)
    assert torch.equal(run(fused, points[99:]).scores, samples.scores[99:])
    assert torch.equal(run(fused, points.repeat(7, 1)).scores[-100:], samples.scores)
    fused.check(samples)  # any warning fails


@pytest.mark.parametrize(
    ("name", "size", "search"),
    [
        ("mrac", 40_401, (350, 50, 5)),
        ("mrac-temporal", 214_221, (1_050, 100, 10)),
        ("autopilot", 937_692, (500, 100, 5)),
    ],
)
def test_the_papers_sizes_are_kept_and_choose_the_fused_path(name, size, search):
    problem = load_problem(name)
    assert (problem.grid.size, problem.search()) == (size, search)
    budget, initial, batch = search
    ours = simulator(problem, fused=None)
    ours.expect(budget, 1 + (budget - initial) // batch)
    assert ours.settings()["path"] == "fused"


@pytest.mark.parametrize(
    ("angle", "inertia", "recovers"), [(0.3, 0.4, True), (-1.2, 0.25, True), (0.6, 0.7, False)]
)
def test_the_pendulum_matches_scipy(angle, inertia, recovers):
    def rates(t, y):
        return y[1], 9.81 * np.sin(y[0]) + np.clip(-8 * y[0] - 2 * y[1], -3, 3) / inertia

    times = np.linspace(5, 10, 251)
    exact = solve_ivp(rates, (0, 10), [angle, 0], t_eval=times, rtol=1e-9, atol=1e-11).y[0]
    points = torch.tensor([[angle, inertia]], dtype=torch.float64)
    found = float(run(simulator(load_problem("pendulum")), points).robustness)
    assert found == pytest.approx(0.05 - np.abs(exact).max(), rel=0.01)
    assert (found > 0) == recovers
