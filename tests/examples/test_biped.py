"""The biped against its capture point: it can recover exactly if that lies within the foot."""

import torch

from gpverify import load_problem, verify
from gpverify.io.problem.examples import copy_example
from tests.simulation.systems import run, simulator

POINTS = torch.cartesian_prod(
    torch.linspace(-1, 1, 201, dtype=torch.float64), torch.linspace(0.4, 1.2, 201).double()
)
CAPTURE = POINTS[:, 0].abs() * (POINTS[:, 1] / 9.81).sqrt() / 0.15  # in lengths of the foot


def test_a_copy_recovers_exactly_where_theory_says_that_any_controller_can(tmp_path):
    problem = load_problem(copy_example("biped", tmp_path))
    recovers = run(simulator(problem, fused=True), POINTS).robustness > 0
    assert torch.equal(recovers, CAPTURE < 1)


def test_the_search_maps_that_region():
    satisfied, _ = verify(load_problem("biped")).predict(POINTS)
    assert (satisfied != (CAPTURE < 1)).double().mean() < 0.02
