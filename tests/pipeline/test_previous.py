"""Verifying again after the weights have changed."""

from dataclasses import replace

import pytest
import torch

from gpverify import InputError, Verifier, verify
from gpverify.store.result_state import state_of
from tests.pipeline.host import SIZES, Leak, exact, leak


@pytest.fixture(scope="module", params=["lookahead", "paper"])
def earlier(request):
    return verify(leak(Leak()), method=request.param, budget=20, initial=10, batch=10)


def test_the_earlier_boundary_is_simulated_again_and_its_scores_are_dropped(earlier):
    method = earlier.summary.method
    result = verify(leak(Leak(3.0)), method=method, previous=earlier, seed=1, **SIZES)
    points = result.samples.points
    assert result.simulations == len(points) == SIZES["budget"]
    torch.testing.assert_close(result.samples.robustness, exact(points, 3.0), atol=5e-3, rtol=0)

    old = earlier.samples.points
    again = points[(points[:, None] == old).all(2).any(1)]
    assert (exact(again).abs() < 0.1).sum() >= SIZES["initial"] // 2
    mended = old[(exact(old) < 0) & (exact(old, 3.0) > 0.1)]
    assert len(mended) > 0
    assert not earlier.predict(mended).satisfied.any()
    assert result.predict(mended).satisfied.all()


def test_the_earlier_hyperparameters_start_the_fit(earlier):
    verifier = Verifier(leak(None), method=earlier.summary.method, previous=earlier, **SIZES)
    assert verifier.state()["parts"] == state_of(earlier)["parts"] != []
    assert len(verifier.samples) == 0


def test_the_requirements_the_box_and_the_method_may_change(earlier):
    changed = replace(
        leak(Leak()),
        parameters={"start": (0.9, 2, 12), "rate": (0.5, 1.2, 15)},
        requirements={"low": "always[1, 1] (abs(y) < 0.5)", "bounded": "always (y < 9)"},
    )
    samples = verify(changed, previous=earlier, **SIZES).samples
    assert ((samples.points[:, 0] >= 0.9) & (samples.points[:, 1] <= 1.2)).all()
    torch.testing.assert_close(samples.robustness, exact(samples.points), atol=1e-4, rtol=0)


def test_a_result_for_other_parameters_is_refused(earlier):
    other = replace(leak(None), parameters={"mass": (1, 2)})
    with pytest.raises(InputError, match="must be the same"):
        Verifier(other, previous=earlier)
