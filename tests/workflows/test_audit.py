import shutil

import pytest
import torch
from scipy.stats import binomtest

from gpverify import InputError, SimulatorError, load_result, verify
from gpverify.data.samples import Samples, Status
from gpverify.guarantees.audit import AuditCounts
from gpverify.stl.clauses import Column
from gpverify.workflows.audit import audit
from tests.workflows.disc import (
    FLAGS,
    SIZES,
    Counting,
    calls,
    cli,
    cli_json,
    disc,
    rows,
    write_problem,
)

pytestmark = pytest.mark.usefixtures("quick_pictures")


def exact(hits, trials):
    return tuple(binomtest(hits, trials).proportion_ci(method="exact"))


@pytest.fixture
def run(tmp_path, quick_pictures):
    verify(Counting().problem, out=tmp_path, **SIZES, seed=1)
    return tmp_path


def test_the_counts_and_bounds_are_those_of_fresh_points_that_train_nothing(run):
    before, table = load_result(run), (run / "samples.csv").read_text()
    model = Counting()
    found = audit(run, 200, problem=model.problem)
    said = before.predict(model.calls).satisfied
    truth = torch.tensor([disc({"x": x, "y": y}) > 0 for x, y in model.calls])
    wrong, false = int((said != truth).sum()), int((said & ~truth).sum())
    assert (found.samples, found.wrong, found.false_satisfied) == (200, wrong, false)
    assert wrong > 0
    assert found.error_interval == pytest.approx(exact(wrong, 200))
    assert found.false_satisfied_interval == pytest.approx(exact(false, int(said.sum())))
    after = load_result(run)
    assert (after.audit, after.summary) == (found, before.summary)
    assert (run / "samples.csv").read_text() == table
    assert len(set(model.calls[:8]) & set(map(tuple, before.samples.points.tolist()))) < 3


def test_audits_are_independent_pooled_resumed_and_dropped_when_the_run_grows(run):
    first, cut, rest = Counting(), Counting(stop_at=7), Counting()
    audit(run, 20, problem=first.problem)
    with pytest.raises(KeyboardInterrupt):
        audit(run, 20, problem=cut.problem)
    assert load_result(run).audit.samples == 20
    assert audit(run, 20, problem=rest.problem).samples == 40
    assert len(rest.calls) == 13
    assert len(set(first.calls) & set(cut.calls + rest.calls)) < 4
    assert verify(Counting().problem, out=run, budget=14).audit is None
    assert load_result(run).audit is None
    assert len(rows(run / "audits" / "12-2" / "samples.csv")) == 20


def test_errors_are_unknown_and_count_against_a_map_that_calls_them_satisfied():
    points = torch.zeros(10, 1, dtype=torch.float64)
    good = Samples.scored(points, torch.ones(10, 1), [Column("robustness")])
    samples = Samples.concat([good, Samples.unscored(points, Status.ERROR)])
    found = AuditCounts().plus(samples, torch.arange(20) < 14).bounds()
    assert (found.samples, found.errors, found.wrong) == (10, 10, 0)
    assert found.error_interval == pytest.approx((exact(4, 20)[0], exact(10, 20)[1]))
    assert found.false_satisfied_interval == pytest.approx(exact(4, 14))


def test_an_audit_whose_simulations_all_fail_counts_for_nothing(run):
    with pytest.raises(SimulatorError, match="no licence"):
        audit(run, 30, problem=Counting(stop_at=0, stop=RuntimeError("no licence")).problem)
    assert audit(run, 30, problem=Counting().problem).errors == 0


def test_the_problem_is_found_after_a_move_and_a_changed_model_is_refused(tmp_path):
    cli("run", write_problem(tmp_path / "a"), *FLAGS, "--out", tmp_path / "a" / "run")
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert cli_json("audit", tmp_path / "b" / "run", "--samples", "1e1")["samples"] == 10
    assert len(calls(tmp_path / "b")) == 22
    shutil.move(tmp_path / "b" / "run", tmp_path / "run")
    command = ("audit", tmp_path / "run", "--samples", 5)
    assert "--problem" in cli(*command, status=2).stderr
    command += ("--problem", tmp_path / "b" / "disc.toml")
    assert "of 15 fresh" in cli(*command).stdout
    write_problem(tmp_path / "b", "return 1.0")
    assert "the file model.py" in cli(*command, status=2).stderr


def test_an_unfinished_run_is_not_audited(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        verify(Counting(stop_at=3).problem, out=tmp_path, **SIZES)
    with pytest.raises(InputError, match="unfinished"):
        audit(tmp_path, 5, problem=Counting().problem)
