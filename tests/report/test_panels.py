"""Traces set against their bounds."""

from gpverify.data.figures import Trace
from gpverify.report.panels import requirement_panels


def test_a_saturation_is_no_breach_of_a_bound_that_includes_it():
    trace = Trace({}, [0.0, 1.0, 2.0], {"u": [0.0, 3.0, 3.0], "y": [0.0, 1.0, 0.0]})
    panels = requirement_panels("r", "always (u <= 3) and always (y < 1)", {1: trace})
    assert [panel.label for panel in panels] == ["y", "u"]


def test_a_short_window_of_an_uneven_trace_is_drawn():
    trace = Trace({}, [0.0, 0.1, 0.15, 0.2, 10.0], {"y": [0.0, 0.0, 2.0, 0.0, 0.0]})
    (panel,) = requirement_panels("r", "always[0.1, 0.2] (y < 1)", {1: trace})
    assert [bound.level for bound in panel.bounds] == [1]
    assert panel.curves[0].values.tolist() == trace.signals["y"]
