import json

import numpy as np
import pytest
import torch

from gpverify import InputError, Verifier
from gpverify.constants import METHODS
from gpverify.data.samples import Samples, Status
from tests.surrogate.known import box, disc, finish, mislabelled, scattered, searched, seeded, wave

SQUARE = box(41, 41)


def fresh(problem=SQUARE, **options):
    return Verifier(
        problem, **{"budget": 40, "initial": 10, "batch": 10, "device": "cpu"} | options
    )


def step(verifier, simulate=wave):
    points = verifier.ask()
    verifier.tell(points, simulate(points))
    return points


def distinct(verifier):
    return len(verifier.samples.points.unique(dim=0))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_from_the_same_initial_set(method):
    verifier = fresh(method=method, initial=4, batch=12)
    assert torch.equal(step(verifier), fresh(initial=4).ask())
    assert mislabelled(verifier.result(), wave) > 0.02
    assert mislabelled(finish(verifier, wave).result(), wave) < 0.02
    assert distinct(verifier) == 40
    assert verifier.ask().shape == (0, 2)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_of_the_whole_grid_asks_for_each_point_once(method):
    verifier = fresh(box(6, 7), method=method, budget=42, batch=20)
    assert [len(step(verifier)) for _ in range(3)] == [10, 20, 12]
    result = verifier.result()
    assert distinct(verifier) == 42
    assert mislabelled(result, wave) == result.expected_error == 0
    assert result.satisfied_interval == (result.satisfied_fraction,) * 2


def test_the_seed_changes_the_points():
    assert not torch.equal(fresh(seed=1).ask(), fresh(seed=2).ask())


def test_the_order_and_the_pieces_of_telling_do_not_matter():
    plain, shuffled = fresh(budget=30), fresh(budget=30)
    while not plain.done:
        points = step(plain)
        order = torch.randperm(len(points), generator=seeded())
        assert torch.equal(shuffled.ask(), points)
        shuffled.tell(points[order[:4]], wave(points)[order[:4]])
        assert torch.equal(shuffled.ask(), points[order[4:].sort().values])
        shuffled.tell(points[order], wave(points)[order])
    assert torch.equal(plain.result().map, shuffled.result().map)


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_a_restored_verifier_asks_for_the_same_batches(method):
    def simulate(points):
        return {"a": wave(points), "b": disc(points).masked_fill(points[:, 0] > 0.85, torch.nan)}

    options = {"method": method, "budget": 32, "initial": 20, "batch": 3}
    unbroken = fresh(**options)
    for _ in range(2):
        step(unbroken, simulate)
    points = unbroken.ask()
    state = json.loads(json.dumps(unbroken.state()))
    unbroken.tell(points[:1], simulate(points[:1]))
    restored = fresh(**options)
    restored.restore(state, unbroken.samples)
    while not unbroken.done:
        assert torch.equal(step(restored, simulate), step(unbroken, simulate))
    assert restored.state() == unbroken.state()


def test_a_result_on_the_way_changes_nothing():
    plain, curious = fresh(), fresh()
    step(plain), step(curious)
    assert curious.result().simulations == 10
    assert torch.equal(plain.ask(), curious.ask())


def test_a_repeat_changes_nothing_and_a_contradiction_records_nothing():
    verifier = fresh()
    points = verifier.ask()
    verifier.tell(points[:5], wave(points[:5]))
    verifier.tell(points[:5].float(), wave(points[:5]).float())
    for wrong in (wave(points) + 1, wave(points) * torch.nan):
        with pytest.raises(InputError, match="was told as robustness"):
            verifier.tell(points, wrong)
    with pytest.raises(InputError, match="was told as"):
        verifier.tell(points[[7, 7]], [1, -1])
    assert torch.equal(verifier.samples.points, points[:5])


def test_points_off_the_grid_teach_the_gp():
    verifier, points = fresh(), scattered(40)
    verifier.tell(points, wave(points))
    assert verifier.done
    assert torch.equal(verifier.samples.points, points)
    assert mislabelled(verifier.result(), wave) < 0.02


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.tolist, lambda t: t.flip(0).numpy()[::-1], lambda t: t.requires_grad_(), list],
    ids=["lists", "reversed arrays", "with gradients", "lists of tensors"],
)
def test_numbers_may_come_in_any_container(convert):
    verifier = fresh()
    points = verifier.ask()
    verifier.tell(convert(points.clone()), convert(wave(points)))
    assert torch.equal(verifier.samples.points, points)
    assert torch.equal(verifier.samples.robustness, wave(points))
    assert not verifier.samples.scores.requires_grad


def test_the_target_error_stops_the_search_and_is_met():
    result = searched(SQUARE, wave, budget=200, batch=5, target_error=0.01).result()
    assert result.summary.stopped_early
    assert result.simulations < 100
    assert mislabelled(result, wave) < 0.01


@pytest.mark.parametrize("method", ["lookahead", "variance"])
def test_simulator_errors_do_not_draw_the_search_back(method):
    verifier = fresh(method=method, budget=60, initial=20)
    while not verifier.done:
        points = verifier.ask()
        broken = (points < 0.3).all(1)  # 9 % of the box
        verifier.record(Samples.unscored(points[broken], Status.ERROR, "crashed"))
        verifier.tell(points[~broken], wave(points[~broken]))
    result = verifier.result()
    assert 0 < result.summary.errors <= 20  # some go to finding the region's edge
    assert mislabelled(result, lambda p: wave(p).masked_fill((p < 0.3).all(1), -1)) < 0.03


def test_a_search_with_only_errors_ends_and_has_no_result():
    verifier = fresh()
    for _ in range(4):
        verifier.record(Samples.unscored(verifier.ask(), Status.ERROR, "crashed"))
    assert verifier.done
    with pytest.raises(InputError, match="no simulation has a verdict"):
        verifier.result()


@pytest.mark.parametrize("method", ["lookahead", "paper"])
def test_one_parameter_one_point_at_a_time(method):
    verifier = fresh(box(201), method=method, budget=14, initial=1, batch=1)
    step(verifier, disc)
    assert verifier.result().expected_error > 0.1
    assert mislabelled(finish(verifier, disc).result(), disc) < 0.03


def test_twenty_parameters_on_a_grid_past_int64():
    def simulate(points):
        return 1.01 - points[:, 0] - points[:, 19]

    verifier = searched(box(*[21] * 20), simulate, budget=80, initial=60, batch=20)
    result, points = verifier.result(), scattered(2000, 20)
    assert result.summary.grid_points == 21**20 > 2**63
    assert distinct(verifier) == 80
    assert result.satisfied_fraction == pytest.approx(231 / 441, abs=0.05)
    assert (result.predict(points).satisfied == (simulate(points) > 0)).double().mean() > 0.9
    importance = result.summary.importance
    assert set(sorted(importance, key=importance.get)[-2:]) == {"p0", "p19"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "papre"}, 'did you mean "paper"'),
        ({"seed": -1}, "seed"),
        ({"budget": 2000}, "above the grid"),
        ({"budget": 5}, "below the initial"),
        ({"batch": 0}, "batch"),
        ({"target_error": 1}, "is a share"),
        ({"target_error": np.nan}, "finite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fresh(**options)


@pytest.mark.parametrize(
    ("points", "robustness", "message"),
    [
        ([[0, 0, 0]], [1], r"shape \(n, 2\)"),
        ([[0, np.nan]], [1], "not finite"),
        ([[0, 0], [0]], [1, 1], "must be numbers"),
        ({"p0": [0]}, [1], 'lack "p1"'),
        ({"p0": [0, 1], "p1": [0, 1, 1]}, [1, 1], "equally many"),
        ([[0, 0]], [1, 2], "one value for each"),
        ([[0, 0]], ["high"], "must be numbers"),
        ([[0, 0]], [10**400], "must be numbers"),
        ([[0, 0]], None, "must be numbers"),
        ([[0, 0]], {}, "empty dict"),
        ([[0, 0]], {"other": [1]}, "same requirements"),
    ],
)
def test_bad_results_are_refused_and_nothing_is_kept(points, robustness, message):
    verifier = fresh()
    verifier.tell([1, 1], 0.5)
    with pytest.raises(InputError, match=message):
        verifier.tell(points, robustness)
    assert len(verifier.samples) == 1


def test_a_contradiction_in_a_requirement_that_does_not_bind_is_named():
    verifier = Verifier(box(11), budget=5, device="cpu")
    verifier.tell([[0.5]], {"near": [1.0], "far": [2.0]})
    with pytest.raises(InputError, match="told as far 2 and now as far 3"):
        verifier.tell([[0.5]], {"near": [1.0], "far": [3.0]})


def test_samples_off_the_grid_do_not_count_as_having_covered_it():
    verifier = Verifier(box(3), budget=3, device="cpu")
    verifier.tell([[0.1], [0.2], [0.3]], [1.0, 1.1, 1.2])
    result = verifier.result()
    assert result.satisfied_interval[0] < 0.5
    assert "None of the 3 simulations failed" in result.warnings[0]
