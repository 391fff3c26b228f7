"""Every folder that a release stored opens with the same figures, and its work goes on."""

import json
import shutil
from pathlib import Path

import pytest

from gpverify import load_result
from tests.released.folders import COMMANDS, FOLDERS, PENDING, enter, figures, tell
from tests.workflows.fixtures import quick_pictures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_pictures")

# Wording may improve, and the versions are those of the machine that reads an unfinished run.
NOT_FIGURES = ("warnings", "versions")
CORRECTED = (
    *("diverged", "errors", "grid_points", "counterexamples", "closest_call", "margins"),
    *("safe_box", "safe_box_basis", "safe_box_share"),
)


@pytest.fixture(params=sorted(path.name for path in FOLDERS.iterdir()))
def release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDERS / request.param, tmp_path / "release"))
    return json.loads(Path("figures.json").read_text())


def flat(value, path=""):
    """Each number or text in a JSON value, by its path."""
    if not isinstance(value, dict | list) or not value:
        return {path: repr(value) if isinstance(value, dict | list) else value}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    parts = (flat(inner, f"{path}/{key}") for key, inner in entries if key not in NOT_FIGURES)
    return {key: inner for part in parts for key, inner in part.items()}


def about(value):
    """Round-off differs between machines."""
    return pytest.approx(value, rel=1e-4, abs=1e-6) if isinstance(value, float) else value


@pytest.mark.parametrize("name", [*COMMANDS, PENDING])
def test_it_opens_with_the_same_figures(release, name):
    then = release[name]
    if name == "certificate-every-cell":  # it counted its search alone, and the sweep is right
        then = then | {key: release["sweep"][key] for key in CORRECTED}
        corner = then["unknown"].index(True)  # a cell without a verdict, to which a sweep gives 0.5
        then["probability"][corner] = release["sweep"]["probability"][corner]
    then, now = flat(then), flat(figures(name))
    assert {key: now.get(key) for key in then} == {key: about(v) for key, v in then.items()}


@pytest.mark.parametrize("name", COMMANDS)
def test_its_command_simulates_nothing_again(release, name):
    answer = enter(f"{COMMANDS[name]} --out {name}")
    assert answer["reused"]
    assert answer["satisfied_fraction"] == release[name]["satisfied_fraction"]


@pytest.mark.parametrize(
    ("name", "more", "key"),
    [
        ("search", "run grid.toml --budget 35", "simulations"),
        ("certificate-grid", "run grid.toml --certify 0.02", "certificate/simulations"),
        ("certificate-continuous", "run continuous.toml --certify 0.015", "certificate/draws"),
        ("certificate-unmet", "run continuous.toml --certify-budget 300", "certificate/draws"),
        ("estimate", "run continuous.toml --estimate 700", "estimate/simulations"),
    ],
)
def test_more_can_be_asked_of_it(release, name, more, key):
    before = load_result(name).all_samples.points
    assert flat(enter(f"{more} --out {name}"))[f"/{key}"] > flat(release[name])[f"/{key}"]
    assert load_result(name).all_samples.points[: len(before)].equal(before)


@pytest.mark.usefixtures("release")
def test_an_audit_adds_to_the_stored_one():
    answer = enter("audit audit --samples 10")
    assert answer["samples"] + answer["errors"] == 50


@pytest.mark.usefixtures("release")
def test_pending_points_can_be_told():
    assert tell(PENDING)["simulations"] == 20
    assert load_result(PENDING).summary.stopped_early is False
