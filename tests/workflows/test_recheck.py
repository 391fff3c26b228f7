"""A value that may or may not matter is settled by simulating a few stored points again."""

import random
import subprocess
import sys
import time

import pytest

from gpverify import InputError, Problem, SimulatorError, load_result, verify
from gpverify.workflows.ask_tell import ask, tell
from gpverify.workflows.audit import audit
from gpverify.workflows.progress import Display
from gpverify.workflows.sweep import sweep

pytestmark = pytest.mark.usefixtures("quick_pictures")

SCRIPT = """
import sys, time
import gpverify

SETTINGS = {"gain": float(sys.argv[1]), "label": str(time.time_ns())}

def margin(p):
    return 1 - SETTINGS["gain"] * p["delay"]

result = gpverify.verify(gpverify.Problem(margin, {"delay": (0, 1, 101)}), budget=12, out="run")
print(result.reused, *result.caveats)
"""


# Beside a time stamp, a text could be a setting or a label.
PLANT = {"began": time.time(), "mode": "", "note": "", "noise": ""}


def plant(p):
    if PLANT["note"] == "down":
        raise RuntimeError("no licence")
    noise = 1e-3 * random.random() if PLANT["noise"] else 0
    return {"soft": 0.76543, "stiff": 0.33}[PLANT["mode"]] - p["x"] + noise


def problem(mode="soft", note="", noise=""):
    PLANT.update(mode=mode, note=note, noise=noise)
    return Problem(plant, {"x": (0, 1, 41)}, budget=12)


def codes(result):
    return [caveat.code for caveat in result.caveats]


def test_a_script_with_a_time_stamp_resumes_and_one_with_another_gain_does_not(tmp_path):
    (tmp_path / "check.py").write_text(SCRIPT)
    first, again, changed = (
        subprocess.run(
            [sys.executable, "check.py", gain], cwd=tmp_path, capture_output=True, text=True
        )
        for gain in ("1.055", "1.055", "4.1")
    )
    assert first.stdout.startswith("False")
    assert again.stdout.startswith("True")
    assert 'may have changed: the value of SETTINGS["label"]' in again.stdout
    assert "[time-stamp-changed]" in again.stdout
    assert changed.returncode
    assert 'SETTINGS["gain"]' in changed.stderr


@pytest.mark.parametrize("command", [verify, sweep])
def test_a_doubted_value_that_changes_the_scores_is_refused_every_time(command, tmp_path):
    share = command(problem(), out=tmp_path).satisfied_fraction
    before = (tmp_path / "run.json").read_text()
    for _ in range(2):
        with pytest.raises(InputError, match=r'PLANT\["mode"\].*answers otherwise'):
            command(problem(mode="stiff"), out=tmp_path)
    assert (tmp_path / "run.json").read_text() == before
    result = command(problem(), out=tmp_path)
    assert (result.satisfied_fraction, result.reused) == (share, True)
    assert "model-may-have-changed" not in codes(result)


@pytest.mark.parametrize("command", [verify, sweep])
def test_one_that_does_not_goes_on_with_a_caveat_that_the_folder_keeps(command, tmp_path):
    command(problem(), out=tmp_path)
    for result in (command(problem(note="b"), out=tmp_path), load_result(tmp_path)):
        [text] = [c.text for c in result.caveats if c.code == "model-may-have-changed"]
        assert 'PLANT["note"]' in text
        assert "gave the same scores" in text


def test_an_audit_of_another_model_is_refused(tmp_path):
    verify(problem(), out=tmp_path)
    with pytest.raises(InputError, match="answers otherwise"):
        audit(tmp_path, 5, problem=problem(mode="stiff"))


def test_a_model_that_never_repeats_itself_goes_on_and_says_that_it_was_not_checked(tmp_path):
    verify(problem(noise="on"), out=tmp_path)
    result = verify(problem(noise="on", note="b"), out=tmp_path)
    assert any("cannot check" in text for text in result.warnings)


def test_a_check_that_cannot_be_made_stops_the_command_and_is_made_the_next_time(tmp_path):
    verify(problem(), out=tmp_path)
    with pytest.raises(SimulatorError, match=r"(?s)could not be checked.*no licence"):
        verify(problem(mode="stiff", note="down"), out=tmp_path)
    with pytest.raises(InputError, match="answers otherwise"):
        verify(problem(mode="stiff"), out=tmp_path)


def test_a_change_far_beyond_a_models_noise_is_refused(tmp_path):
    verify(problem(noise="on"), out=tmp_path)
    with pytest.raises(InputError, match="answers otherwise"):
        verify(problem(noise="on", mode="stiff"), out=tmp_path)


@pytest.mark.parametrize("later", ["sweep", "audit"])
def test_the_caveat_outlives_the_command_that_checked(later, tmp_path):
    if later == "sweep":
        for note in ("", "b", "b"):
            result = sweep(problem(note=note), tmp_path)
        assert "model-may-have-changed" in codes(result)
    else:
        verify(problem(), out=tmp_path)
        audit(tmp_path, 5, problem=problem(note="b"))
    assert "model-may-have-changed" in codes(load_result(tmp_path))


def told(folder, **settings):
    """Ask for a batch and tell its results, rounded as a test rig might."""
    model, quiet = problem(**settings), Display(shown=False)
    points = ask(model, folder, {"initial": 6, "batch": 3}, device="cpu", display=quiet).pending[
        "x"
    ]
    table = folder.with_name("told.csv")
    table.write_text("x,robustness\n" + "".join(f"{x},{plant({'x': x}):.3g}\n" for x in points))
    tell(folder, table, device="cpu", full_map=False, correct=False, display=Display(shown=False))


def test_ask_cannot_check_a_doubted_value_and_the_folder_says_so(tmp_path):
    told(tmp_path / "run")
    told(tmp_path / "run", mode="stiff")
    assert "model-may-have-changed" in codes(load_result(tmp_path / "run"))


def test_results_that_were_told_in_rounded_form_are_no_sign_of_a_change(tmp_path):
    told(tmp_path / "run")
    assert verify(problem(note="b"), out=tmp_path / "run").simulations == 12
