"""Each kind of model through the command line, from the first simulation to the report."""

import pytest

from tests.simulation.blackbox.fmus import build_fmu
from tests.workflows.disc import FLAGS, cli, cli_json, rows

ESCAPE = """
import gpverify

class Escape(gpverify.System):
    def initial(self, p):
        return {"x": p["a"]}

    def derivative(self, t, x, p):
        return {"x": x["x"] ** 2}
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_fmu_is_swept_on_a_cluster_as_it_is_here(tmp_path, site):
    (tmp_path / "p.toml").write_text(
        f"[model]\nfmu = '{build_fmu(tmp_path)}'\n"
        "[parameters]\nc = { low = 0.2, high = 3, points = 8 }\n"
        '[requirements]\novershoot = "always (x >= -0.2)"\n'
    )
    found = cli_json("sweep", "p.toml", "--out", "far", "--cluster", site.staff(1).address)
    cli("simulate", "p.toml", "--points", "far/samples.csv", "--out", "near.csv")
    swept = rows(tmp_path / "far" / "samples.csv")
    assert list(swept[0]) == ["c", "overshoot", "robustness", "status"]
    assert swept == rows(tmp_path / "near.csv")
    # The overshoot exp(-pi c / sqrt(4 - c^2)) is below 0.2 from c = 0.91 on.
    assert found["satisfied_fraction"] == 6 / 8


def test_a_diverging_system_by_ask_and_tell_is_audited_and_reported(tmp_path):
    (tmp_path / "m.py").write_text(ESCAPE)
    (tmp_path / "p.toml").write_text(
        '[model]\node = "m.py:Escape"\nduration = 2\nstep = 0.05\n'
        "[parameters]\na = { low = -1, high = 2, points = 61 }\n"
        '[requirements]\nlow = "always (x < 1)"\n'
    )
    while not cli_json("ask", "p.toml", "--out", "run", *FLAGS)["done"]:
        cli("simulate", "p.toml", "--points", "run/pending.csv", "--out", "told.csv")
        told = cli_json("tell", "run", "told.csv")
    assert told["diverged"] > 0
    assert told["counterexamples"][-1]["robustness"] is None
    assert cli_json("audit", "run", "--samples", 20)["samples"] == 20
    summary = cli("report", "run").stdout
    assert "20 fresh random simulations" in summary
    assert "float64" not in summary  # gpverify did not simulate the told points
