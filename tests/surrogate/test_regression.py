"""The choice among regressions."""

from dataclasses import replace

import pytest

from gpverify.surrogate import regression
from gpverify.surrogate.leave_one_out import boundary_error
from gpverify.surrogate.settings import SETTINGS
from tests.surrogate.known import disc, scattered


def test_a_refit_that_calls_every_margin_noise_is_not_kept(monkeypatch):
    inputs = scattered(80)
    values = disc(inputs)
    good = regression.fit_regression(inputs, values, None, 0, (), SETTINGS)
    flat = replace(good, lengthscales=(30.0, 30.0), nugget=1.0, warp_scale=1e-3)
    assert boundary_error(inputs, values, flat) > 0.5
    monkeypatch.setattr(regression, "fit_values", lambda *_: flat)
    stale = replace(good, amplitude=30 * good.amplitude)
    kept = regression.fit_regression(inputs, values, stale, 0, (), SETTINGS)
    assert kept.amplitude == pytest.approx(good.amplitude)
    assert replace(kept, amplitude=good.amplitude) == good


def test_a_model_that_was_stored_with_a_centred_warp_is_a_valid_start():
    inputs = scattered(40)
    values = disc(inputs)
    good = regression.fit_regression(inputs, values, None, 0, (), SETTINGS)
    stored = replace(good, centre=0.2, warp_scale=1e-4)
    assert not regression.fit_regression(inputs, values, stored, 0, (), SETTINGS).centre
