"""Errors of the machine, and damaged files: neither may cost budget or change an answer."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gpverify import InputError, Problem, SimulatorError, load_result, verify
from gpverify.maps import map_file
from gpverify.workflows.audit import audit
from gpverify.workflows.outage import SEVERAL
from gpverify.workflows.sweep import sweep
from tests.workflows.disc import (
    BOX,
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

LONGER = {"budget": 28, "initial": 16, "batch": 6, "method": "random"}
SMALL = {"x": (-1, 1, 9), "y": (-1, 1, 9)}


class Machine:
    """The disc, on a machine that raises `error` at the calls whose numbers are in `down`."""

    def __init__(self, down=(), error=None):
        self._down, self._error, self.calls = down, error or RuntimeError("no licence"), []

    def __call__(self, point):
        self.calls.append(tuple(point.values()))
        if len(self.calls) - 1 in self._down:
            raise self._error
        return disc(point)


def on(machine, box=BOX):
    """A problem whose fingerprint does not show which machine it runs on."""
    return Problem(Counting(machine), box)


def statuses(folder):
    return [row["status"] for row in rows(folder / "samples.csv")]


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("start", [1, 14, 24])
def test_an_outage_stops_the_run_and_costs_no_budget(tmp_path, start):
    for down in (range(start, 99), range(99)):  # the second try finds the machine still down
        broken = Machine(down)
        with pytest.raises(SimulatorError, match=r"(?s)machine is at fault.*no licence"):
            verify(on(broken), out=tmp_path, **LONGER)
        assert len(broken.calls) <= down.start + SEVERAL + 1
    assert "unfinished" in load_result(tmp_path).warnings[0]
    mended = Machine()
    result = verify(on(mended), out=tmp_path)
    assert (result.simulations, result.summary.errors, len(mended.calls)) == (28, 0, 28 - start)
    assert statuses(tmp_path) == ["ok"] * 28
    assert "no licence" in (tmp_path / "scores.jsonl").read_text()


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "full"), RuntimeError("solver: No space left on device")]
)
def test_a_full_disk_in_the_model_stops_the_run_at_once(tmp_path, error):
    with pytest.raises(SimulatorError, match="the same command goes on"):
        verify(on(Machine([5], error)), out=tmp_path, **SIZES)
    assert statuses(tmp_path) == ["ok"] * 5


def test_a_model_that_fails_in_most_of_its_box_is_mapped_within_its_budget(tmp_path):
    model = Counting(lambda point: disc(point) / (point["x"] > 0.75))
    options = {"budget": 60, "initial": 50, "batch": 10, "method": "random", "out": tmp_path}
    for seed in range(3):
        shutil.rmtree(tmp_path)
        try:
            model.calls.clear()
            result = verify(model.problem, seed=seed, **options)
        except SimulatorError:  # its first points all failed
            model.calls.clear()
            result = verify(model.problem, seed=seed, **options)
        assert len(model.calls) == result.simulations == 60
        assert result.summary.errors == sum(x <= 0.75 for x, _ in model.calls) > 40


def test_errors_are_retried_on_request_and_an_audit_then_lapses(tmp_path):
    assert verify(on(Machine([2, 3, 9, 11])), out=tmp_path, **SIZES).summary.errors == 3
    audit(tmp_path, 3, problem=on(Machine()))
    mended = Machine()
    assert verify(on(mended), out=tmp_path).summary.errors == 3
    result = verify(on(mended), out=tmp_path, retry_errors=True)
    assert (result.simulations, result.summary.errors, len(mended.calls)) == (12, 0, 4)
    assert (statuses(tmp_path), result.audit, result.reused) == (["ok"] * 12, None, False)
    assert load_result(tmp_path).warnings == result.warnings
    assert not any("verdict" in warning for warning in result.warnings)


def test_a_sweep_stops_in_an_outage_and_retries_errors_on_request(tmp_path):
    with pytest.raises(SimulatorError, match="machine is at fault"):
        sweep(on(Machine([3, *range(20, 99)]), SMALL), tmp_path)
    found = sweep(on(Machine(), SMALL), tmp_path)
    assert found.summary.errors == 1
    assert "no licence" in found.warnings[0]
    mended = Machine()
    found = sweep(on(mended, SMALL), tmp_path, retry_errors=True)
    assert (found.summary.errors, found.warnings, len(mended.calls)) == (0, (), 1)
    truth = 0.77 - np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 9)] * 2))
    np.testing.assert_allclose(np.load(tmp_path / "robustness.npy"), truth, atol=1e-15)
    assert statuses(tmp_path) == ["ok"] * 81


def test_both_commands_take_the_flag_and_say_when_they_simulate_nothing(tmp_path):
    body = "assert 'DOWN' not in os.environ or x != y\nreturn 1 - x - y"
    parameters = "[parameters]\nx = {low=0, high=1, points=3}\ny = {low=0, high=1, points=3}"
    problem = write_problem(tmp_path, body, parameters=parameters)
    for name, flags in (("run", ("--budget", 9, "--initial", 9)), ("sweep", ())):
        command = (name, problem, *flags, "--out", tmp_path / name)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("DOWN", "1")
            assert "Nothing was simulated" not in cli(*command).stderr
        assert "Nothing was simulated" in cli(*command).stderr
        (tmp_path / "in.csv").write_text("x,y\n0.5,0.5\n")
        looked_up = cli_json("predict", tmp_path / name, "--points", tmp_path / "in.csv")
        assert looked_up["satisfied"] == 0
        assert set() < set(cli_json(*command)["warnings"]) <= set(looked_up["warnings"])
        assert cli_json(*command, "--retry-errors")["errors"] == 0


@pytest.mark.parametrize("command", ["run", "report"])
def test_damaged_derived_files_are_rebuilt_from_the_log(tmp_path, command):
    run = tmp_path / "run"
    first = ("run", write_problem(tmp_path), *FLAGS, "--out", run)
    cli(*first)
    cli("audit", run, "--samples", 5)
    before = cli_json(*first)
    for name in ("state.json", "result.json", "traces.json", "audit.json", "probability.npy"):
        whole = (run / name).read_bytes()
        cut(run / name)
        assert load_result(run).satisfied_fraction == before["satisfied_fraction"]
        after = cli_json(*first) if command == "run" else cli_json("report", run)
        for key in ("satisfied_interval", "audit", "history", "warnings"):
            assert after[key] == before[key]
        assert (run / name).read_bytes() == whole or name == "result.json"
    assert len(calls(tmp_path)) == 17


@pytest.mark.parametrize("text", ["", "{}", '{"rounds": [], "blind": 0}'])
def test_a_run_whose_state_is_lost_ends_as_an_unbroken_one(tmp_path, text):
    options = SIZES | {"method": "lookahead"}
    with pytest.raises(KeyboardInterrupt):
        verify(Counting(stop_at=9).problem, out=tmp_path, **options)
    (tmp_path / "state.json").write_text(text)
    resumed = verify(Counting().problem, out=tmp_path)
    assert resumed.summary == verify(Counting().problem, **options).summary


def test_a_short_log_is_named_and_its_table_is_left_alone(tmp_path):
    verify(Counting().problem, out=tmp_path, **SIZES)
    table = (tmp_path / "samples.csv").read_text()
    cut(tmp_path / "scores.jsonl")
    for read in (lambda: load_result(tmp_path), lambda: verify(Counting().problem, out=tmp_path)):
        with pytest.raises(InputError, match=r"scores.jsonl has been cut short.*counts 12"):
            read()
    assert (tmp_path / "samples.csv").read_text() == table
    for name in ("result.json", "state.json"):  # as the message advises
        (tmp_path / name).unlink()
    verify(Counting().problem, out=tmp_path)
    assert (tmp_path / "samples.csv").read_text() == table


def test_a_sweep_rebuilds_its_files_with_no_simulation(tmp_path):
    model = Machine()
    found = sweep(on(model, SMALL), tmp_path)
    for name in ("result.json", "robustness.npy", "samples.csv"):
        whole = (tmp_path / name).read_bytes()
        cut(tmp_path / name)
        assert sweep(on(model, SMALL), tmp_path).summary == found.summary
        assert (tmp_path / name).read_bytes() == whole
    assert len(model.calls) == 81


@pytest.mark.parametrize("finished", [True, False])
def test_a_sweep_of_format_2_opens_and_resumes(tmp_path, finished):
    shutil.copytree(Path(__file__).with_name("stored") / "sweep", tmp_path / "stored")
    folder = tmp_path / "stored" / "format-2"
    files = {name: (folder / name).read_bytes() for name in ("samples.csv", "robustness.npy")}
    share = json.loads((folder / "result.json").read_text())["satisfied_fraction"]
    if not finished:
        for name in ("result.json", "robustness.npy", "samples.csv"):
            (folder / name).unlink()
        cut(folder / "scores.jsonl")
    assert sweep(folder.with_name("problem.toml"), folder).satisfied_fraction == share
    assert {name: (folder / name).read_bytes() for name in files} == files


def test_a_warning_of_the_simulator_outlives_the_process_that_gave_it(tmp_path):
    def model(point):
        return {"time": [0, 1 if point["x"] < 0 else 2], "z": [1, 1]}

    problem = Problem(Counting(model, stop_at=10), BOX, {"up": "always[0, 2] (z > 0)"}, duration=2)
    with pytest.raises(KeyboardInterrupt):
        verify(problem, out=tmp_path, **SIZES)
    assert any("A trace ended" in warning for warning in load_result(tmp_path).warnings)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
@pytest.mark.parametrize("large", [False, True])
def test_no_result_maps_a_file_that_windows_would_have_to_replace(tmp_path, monkeypatch, large):
    verify(Counting().problem, out=tmp_path, **SIZES)
    with monkeypatch.context() as patch:
        patch.setattr(map_file, "_IN_MEMORY", 0 if large else 2**20)
        patch.setattr("sys.platform", "win32")
        held = map_file.open_map(tmp_path / "probability.npy", (21, 31))
    assert "probability.npy" not in Path("/proc/self/maps").read_text()
    assert np.array_equal(held.numpy(), np.load(tmp_path / "probability.npy"))
