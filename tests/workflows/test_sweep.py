import math
import time

import numpy as np
import pytest

from gpverify import InputError, Parameter, Problem, SimulatorError, load_result
from gpverify.workflows.outage import SEVERAL
from gpverify.workflows.sweep import sweep
from tests.workflows.disc import Counting, disc, rows

X, Y = np.meshgrid(np.linspace(-1, 1, 21), np.linspace(-1, 1, 31), indexing="ij")
TRUTH = 0.77 - np.hypot(X, Y)


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr("gpverify.workflows.sweep.BLOCK", 280)


def test_it_is_the_function_on_the_grid_and_is_repeated_for_free(tmp_path):
    model = Counting()
    found = sweep(model.problem, tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "robustness.npy"), TRUTH, atol=1e-15)
    table = [float(row["robustness"]) for row in rows(tmp_path / "samples.csv")]
    np.testing.assert_allclose(table, TRUTH.ravel(), atol=1e-15)
    assert (found.simulations, found.satisfied_fraction) == (651, (TRUTH > 0).mean())
    assert sweep(model.problem, tmp_path).summary == found.summary
    assert len(model.calls) == 651
    assert load_result(tmp_path).satisfied_fraction == found.satisfied_fraction


def test_it_resumes_inside_a_block_and_after_a_torn_line(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        sweep(Counting(stop_at=600).problem, tmp_path)
    assert not (tmp_path / "robustness.npy").exists()
    stored = len(rows(tmp_path / "samples.csv"))
    assert stored == 600
    with (tmp_path / "scores.bin").open("ab") as file:
        file.write(b"GPVB\x01")
    model = Counting()
    sweep(model.problem, tmp_path)
    assert len(model.calls) == 651 - stored
    np.testing.assert_allclose(np.load(tmp_path / "robustness.npy"), TRUTH, atol=1e-15)
    assert len(rows(tmp_path / "samples.csv")) == 651


def test_a_corner_of_errors_does_not_stop_it_but_a_broken_model_does(tmp_path):
    def cornered(point):
        math.log(point["x"] + 0.95)
        return math.nan if point["x"] == 1 else disc(point)

    found = sweep(Counting(cornered).problem, tmp_path / "corner")
    assert (found.summary.errors, found.summary.diverged) == (31, 31)
    assert "31 of 651 simulations ended in a simulator error" in found.warnings[0]
    truth = np.load(tmp_path / "corner" / "robustness.npy")
    assert np.isnan(truth[0]).all()
    assert np.isneginf(truth[-1]).all()
    # Quicker calls are reported together, as many as the machine gets through.
    broken = Counting(lambda point: time.sleep(0.002) or 1 / 0)
    with pytest.raises(SimulatorError, match="ZeroDivisionError"):
        sweep(broken.problem, tmp_path / "broken")
    assert len(broken.calls) == 2 * SEVERAL


def test_the_failure_probability_follows_the_weights(tmp_path):
    problem = Problem(
        lambda point: 1.0125 - point["x"], {"x": Parameter(-5, 5, 401, normal=(0, 1))}
    )
    tail = math.erfc(1.0125 / math.sqrt(2)) / 2
    assert sweep(problem, tmp_path).failure_probability == pytest.approx(tail, rel=1e-3)


def test_clauses_are_stored_as_their_requirement_and_checked(tmp_path):
    def trace(point):
        return {"time": [0, 1], "z": [0, point["x"]]}

    found = sweep(Problem(trace, {"x": (-2, 2, 5)}, {"near": "always (abs(z) < 1.5)"}), tmp_path)
    assert [row["near"] for row in rows(tmp_path / "samples.csv")] == [
        "-0.5", "0.5", "1.5", "0.5", "-0.5"
    ]  # fmt: skip
    assert found.provenance.agreement is not None


def test_an_absurd_grid_is_refused_before_anything_is_made(tmp_path):
    with pytest.raises(InputError, match="1,000,000,000,000 points"):
        sweep(Problem(disc, dict.fromkeys("wxyz", (0, 1, 1000))), tmp_path / "out")
    assert list(tmp_path.iterdir()) == []
