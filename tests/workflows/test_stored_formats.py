"""Runs that earlier releases wrote. stored/make.py says how they were made."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from gpverify import load_result, verify
from gpverify.maps.corrected.corrected_map import CorrectedMap
from gpverify.workflows.audit import audit
from tests.workflows.disc import rows

STORED = Path(__file__).with_name("stored")


@pytest.fixture(params=sorted(path.name for path in STORED.glob("format-*")))
def run(request, tmp_path):
    shutil.copytree(STORED, tmp_path / "stored")
    return tmp_path / "stored" / request.param


def test_the_gp_is_rebuilt_to_give_the_stored_map(run):
    result, cpu = load_result(run), torch.device("cpu")
    points = torch.cartesian_prod(result.grid.axis(0, cpu), result.grid.axis(1, cpu))
    stored = np.load(run / "probability.npy").ravel()
    np.testing.assert_allclose(result.predict(points).probability, stored, atol=1e-4)
    assert {row["status"] for row in rows(run / "samples.csv")} == {"ok", "diverged", "error"}
    assert result.simulations == len(rows(run / "samples.csv")) == 30
    assert result.audit.samples + result.audit.errors == 10
    assert result.traces[0].point == result.counterexamples[0].point


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("corrected/format-*")))
def test_local_corrections_give_the_labels_that_were_certified(name):
    result, cpu = load_result(STORED / "corrected" / name), torch.device("cpu")
    points = torch.cartesian_prod(*(result.grid.axis(axis, cpu) for axis in range(3)))
    stored = np.load(STORED / "corrected" / name / "probability.npy").ravel()
    np.testing.assert_allclose(result.predict(points).probability, stored, atol=1e-4)
    # The other format's rule would not do.
    own = result.correction
    other = CorrectedMap(own.base, own.frozen, None if own.metrics else [])
    assert (other.corrections(points) - own.corrections(points)).nan_to_num().abs().max() > 0.1


@pytest.mark.usefixtures("quick_pictures")
def test_it_is_audited_and_extended(run):
    before = (run / "samples.csv").read_text()
    bounds = audit(run, 5)
    assert bounds.samples + bounds.errors == 15
    assert verify(run.with_name("problem.toml"), out=run, budget=32).simulations == 32
    assert (run / "samples.csv").read_text().startswith(before)
