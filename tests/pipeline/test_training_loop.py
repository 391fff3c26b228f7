"""A whole verification of a live module, called from inside a training program."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch

from gpverify import robustness, verify
from tests.pipeline.host import SIZES, Leak, exact, leak, model_state, process_state


@contextmanager
def default_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


CONTEXTS = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "float64": default_float64,
}


@cache
def undisturbed(method):
    return verify(leak(Leak()), method=method, **SIZES)


@pytest.mark.parametrize("method", ["lookahead", "paper"])
@pytest.mark.parametrize("context", CONTEXTS)
def test_neither_side_changes_the_other(context, method, tmp_path, monkeypatch, capfd, recwarn):
    expected = undisturbed(method)
    monkeypatch.chdir(tmp_path)
    model = Leak()
    model.policy[0].eval()
    model.policy[0].weight.grad = torch.full((1, 1), 3.0)
    with CONTEXTS[context]():
        process, weights = process_state(), model_state(model)
        recwarn.clear()
        result = verify(leak(model), method=method, **SIZES)
        prediction = result.predict(expected.samples.points)
        assert process_state() == process
        assert model_state(model) == weights
    assert capfd.readouterr() == ("", "")
    assert [str(warning.message) for warning in recwarn] == []

    points = result.samples.points
    assert torch.equal(points, expected.samples.points)
    assert torch.equal(result.map, expected.map)
    assert result.summary == expected.summary
    torch.testing.assert_close(result.samples.robustness, exact(points), atol=1e-4, rtol=0)
    assert torch.equal(prediction.satisfied, exact(points) > 0)


def test_counterexamples_found_in_inference_mode_can_be_trained_on():
    model = Leak()
    with torch.inference_mode():
        samples = verify(leak(model), **SIZES).samples
    failed = samples.points[samples.robustness <= 0]
    robustness(leak(model), failed).sum().backward()
    slope = (failed[:, 1] * (0.5 - exact(failed))).sum()
    assert float(model.policy[0].weight.grad) == pytest.approx(float(slope), rel=1e-3)


FIRST_CALL = """
import torch, gpverify
from tests.pipeline.host import SIZES, Leak, leak, process_state

model = Leak()
before = process_state()
with torch.inference_mode(), torch.autocast("cpu"):
    str(gpverify.verify(leak(model), **SIZES))
after = process_state()
# Libraries add filters for their own warnings on import. The program's own must all be there.
(old, _), (new, _) = before.pop("warnings"), after.pop("warnings")
assert [entry for entry in new if entry in old] == old
assert before == after, [key for key in before if before[key] != after[key]]
"""


def test_the_first_call_with_all_its_imports_is_as_quiet(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    done = subprocess.run(
        [sys.executable, "-c", FIRST_CALL], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", ""), done.stdout + done.stderr
