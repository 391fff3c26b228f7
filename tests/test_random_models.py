"""Models with a seed, against their exact chances of passing."""

import json
import random

import numpy as np
import pytest
import torch
from scipy import stats

from gpverify import InputError, Parameter, Problem, Verifier, load_result, verify
from gpverify.gp.noisy.likelihood import fit_noisy
from gpverify.gp.noisy.scatter import Shape
from tests.surrogate.known import dense_kernel, hyper, scattered, seeded
from tests.surrogate.random_models import (
    EVEN,
    MODELS,
    VARYING,
    problem_of,
    searched,
    simulate,
    true_chances,
)

SEED = Parameter(random=True)


@pytest.fixture(scope="module")
def result():
    return searched(VARYING, budget=250, batch=25)


def told_once(function, count, values=("a", "b"), **options):
    """The result of `count` runs of `function(value, generator)` at listed values."""
    problem = Problem(None, {"mode": Parameter(values=values), "seed": SEED}, **options)
    verifier, modes = Verifier(problem, budget=count, device="cpu"), values * (count // len(values))
    runs = [function(mode, np.random.default_rng(seed)) for seed, mode in enumerate(modes)]
    if isinstance(runs[0], dict):
        runs = {name: [run[name] for run in runs] for name in runs[0]}
    verifier.tell({"mode": modes, "seed": list(range(len(modes)))}, runs)
    return verifier.result()


def test_the_region_the_chance_and_the_failure_probability_are_right(result):
    points, chances = true_chances(VARYING, result.grid)
    assert ((result.map.flatten() > 0.5) != (chances >= 0.95)).double().mean() < 0.04
    assert (result.chance(points) - chances).abs().mean() < 0.03
    low, high = result.satisfied_interval
    assert low < (chances >= 0.95).double().mean() < high < low + 0.15
    low, high = result.failure_interval
    assert low < 1 - chances.mean() < high < low + 0.1


def test_the_map_predict_and_the_chance_agree_and_no_run_is_stamped_on_them(result):
    points, _ = true_chances(VARYING, result.grid)
    satisfied, probability = result.predict(points)
    torch.testing.assert_close(result.map.flatten().double(), probability, atol=1e-6, rtol=0)
    assert torch.equal(satisfied, result.chance(points) > 0.95)
    at_runs = result.predict(result.samples.points[:, :2]).satisfied
    assert (~at_runs & (result.samples.robustness > 0)).sum() > 20


def test_each_run_has_its_own_seed_and_a_counterexample_replays(result):
    assert (result.grid.names, result.full_grid.names) == (("x", "y"), ("x", "y", "seed"))
    assert len(result.samples.points[:, 2].unique()) == 250
    worst = result.counterexamples[0]
    assert problem_of(VARYING).model(worst.point) == worst.robustness


@pytest.mark.parametrize(
    "run",
    [
        lambda fails, rng: float(rng.random() > fails),
        lambda fails, rng: 5 + rng.normal() if rng.random() > fails else -np.inf,
        lambda fails, rng: 5 + rng.normal() / 10 if rng.random() > fails else -20 - rng.random(),
        lambda fails, rng: -np.log(fails) - rng.exponential(),
        lambda fails, rng: min(0.5, rng.normal() - stats.norm.ppf(fails)),
        lambda fails, rng: {name: rng.normal() - stats.norm.ppf(fails / 4) for name in "abcd"},
        lambda fails, rng: {
            "flag": float(rng.random() > fails / 2),
            "margin": rng.normal() - stats.norm.ppf(fails / 2),
        },
    ],
    ids=["verdicts", "divergence", "catastrophes", "skewed", "saturated", "four", "mixed"],
)
def test_every_way_to_fail_counts_towards_one_level(run):
    fails = {"a": 0.02, "b": 0.18}
    found = told_once(lambda mode, rng: run(fails[mode], rng), 400, level=0.9)
    assert found.predict({"mode": ["a", "b"]}).satisfied.tolist() == [True, False]
    assert found.failure_interval[0] < 0.1 < found.failure_interval[1] < 0.2


def test_a_level_beyond_the_runs_is_warned_of():
    found = told_once(lambda mode, rng: 2 + rng.normal(), 100, level=0.999)
    assert any("too few to show what happens once in 1,000" in text for text in found.warnings)


def test_errors_count_as_runs_that_did_not_pass():
    verifier = Verifier(problem_of(points=5), budget=200, initial=100, batch=25, device="cpu")
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, 9 + points[:, 2].sin(), errors=points[:, 2] % 4 == 0)
    assert verifier.result().satisfied_fraction < 0.1


def test_a_model_that_is_not_random_after_all_is_mapped_sharply():
    verifier = Verifier(problem_of(), budget=80, batch=20, device="cpu")
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, 0.605 - points[:, 0])
    assert verifier.result().satisfied_fraction == pytest.approx(61 / 101, abs=0.011)


@pytest.mark.parametrize("name", ["even", "diverging"])
def test_a_restored_search_asks_for_the_same_runs(name):
    first, second = (Verifier(problem_of(), budget=70, initial=50, batch=2) for _ in range(2))
    for _ in range(3):
        points = first.ask()
        first.tell(points, simulate(MODELS[name], points))
    second.restore(json.loads(json.dumps(first.state())), first.samples)
    assert torch.equal(first.ask(), second.ask())


def test_a_run_folder_gives_the_same_result_back(tmp_path):
    made = verify(problem_of(EVEN, 21), budget=60, batch=20, out=tmp_path / "run")
    assert not any("repeatable" in text for text in made.warnings)
    read, (points, _) = load_result(tmp_path / "run"), true_chances(EVEN, made.grid)
    assert read.summary == made.summary
    assert read.counterexamples == made.counterexamples
    torch.testing.assert_close(read.chance(points), made.chance(points))
    torch.testing.assert_close(read.predict(points).probability.float(), read.map.flatten())


def test_a_function_that_ignores_its_seed_is_noticed():
    own = random.Random(0)
    problem = Problem(lambda p: p["x"] - own.random(), {"x": (0, 1, 21), "seed": SEED})
    warnings = verify(problem, budget=30, batch=10).warnings
    assert any('started from "seed"' in text for text in warnings)


def test_only_a_random_model_has_a_chance():
    found = verify(Problem(lambda p: p["x"] - 0.5, {"x": (0, 1, 21)}), budget=10)
    with pytest.raises(InputError, match="no seed"):
        found.chance([0.2])


def test_the_shape_follows_a_skewed_distribution():
    law = stats.gumbel_l()
    residuals = torch.from_numpy(law.ppf((np.arange(2000) + 0.5) / 2000))
    scores = torch.tensor([-2.3, -1.645, 0, 1.5], dtype=torch.float64)
    shape = Shape(residuals, torch.ones_like(residuals))
    found = shape.score(torch.from_numpy(law.ppf(stats.norm.cdf(scores))))
    torch.testing.assert_close(found, scores, atol=0.05, rtol=0)


def test_the_noisy_fit_is_a_maximum_of_the_dense_likelihood():
    inputs, noise = scattered(60), 0.01 + 0.05 * scattered(60, 1, 1)[:, 0]
    values = 3 * (4 * inputs[:, 0]).sin() + noise.sqrt() * torch.randn(60, generator=seeded())
    fitted, _ = fit_noisy(inputs, values, noise, hyper(), (0.01, 100))

    def likelihood(factor):
        signal = (factor * fitted.amplitude) ** 2 * dense_kernel(inputs, inputs, fitted)
        return stats.multivariate_normal(cov=signal + np.diag(noise)).logpdf(values)

    assert likelihood(1) > max(likelihood(0.8), likelihood(1.25))
