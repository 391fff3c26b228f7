import math

import matplotlib as mpl
import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from gpverify import InputError
from gpverify.data.figures import Provenance, Trace
from gpverify.report import palette
from gpverify.report.figure import region_figure, write_picture
from gpverify.report.panels import requirement_panels
from gpverify.report.trace_figure import trace_figure, write_trace_picture
from tests.report.known import known

PNG = b"\x89PNG"
BAD_MATHS = r"$\nonsense{$"


def colours_at(figure, points):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    places = figure.axes[0].transData.transform(points).astype(int)
    return [to_hex(pixels[row, column]) for column, row in places]


@pytest.mark.parametrize("stored", [True, False])
def test_the_figure_shows_the_chosen_cut_in_the_users_units(stored):
    result = known(3, points=41, stored=stored, count=5)
    figure = region_figure(result, x="p2", y="p0", at={"p1": 3.7})
    shown = [(2.4, 1.1), (5.6, 1.1), (4.0, 0.1), (5.6, 0.4)]
    truth = result.probability(torch.tensor([(y, 3.7, x) for x, y in shown], dtype=torch.float64))
    assert truth.round(decimals=1).tolist() == [1, 0, 0, 1]
    assert colours_at(figure, shown) == [
        palette.CLASSES[name] for name in ("satisfied", "failed", "failed", "satisfied")
    ]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("p2", "p0")
    assert "p1=3.7" in figure.axes[0].get_title()


def test_one_parameter_shows_all_three_classes():
    figure = region_figure(known(1, count=5))
    assert colours_at(figure, [(0.05, 0.7), (0.24, 0.3), (0.8, 0.7)]) == [*palette.CLASSES.values()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "p00"}, 'did you mean "p0"'),
        ({"x": "p0", "y": "p0"}, "two different"),
        ({"at": {"p2": 7}}, "from 2 to 6"),
        ({"at": {"p2": math.nan}}, "finite"),
        ({"x": "p2", "at": {"p2": 3}}, "needed as an axis"),
        ({"at": {"p1": 2, "p2": 3}}, "needed as an axis"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(InputError, match=message):
        region_figure(known(3), **options)


@pytest.mark.filterwarnings("error")
def test_pictures_keep_names_as_text_and_leave_global_state_alone(tmp_path):
    result = known([BAD_MATHS, "速度", f"_{BAD_MATHS}"], points=21, errors=["no licence"])
    result.provenance = Provenance(problem=BAD_MATHS)
    trace = Trace({f"_{BAD_MATHS}": 1.0}, [0.0, 1.0], {"x": [0.0, 2.0]})
    settings = dict(dict.items(mpl.rcParams))
    with torch.device("meta"):
        write_picture(result, tmp_path / "region.tmp")
        write_trace_picture([trace], {BAD_MATHS: "always (x < 1)"}, tmp_path / "trace.svg")
    assert (tmp_path / "region.tmp").read_bytes().startswith(PNG)
    assert f"_{BAD_MATHS} = 1" in (tmp_path / "trace.svg").read_text()
    assert dict(dict.items(mpl.rcParams)) == settings


def test_a_notebook_can_display_the_figure():
    assert region_figure(known(2, points=21))._repr_png_().startswith(PNG)


def ramp(values):
    return Trace({"k": 2.0}, [0.001 * n for n in range(len(values))], {"x": list(values)})


def test_a_panel_has_the_bound_its_window_and_a_one_sample_spike():
    values = np.zeros(10_001)
    values[7_003] = -3
    formula = "always (x < 5) and always[5, 10] (abs(k * x) <= 0.5)"
    broken, kept = requirement_panels("r", formula, {1: ramp(values)})
    ((_, time, drawn),), (bound,) = broken.curves, broken.bounds
    assert (broken.label, kept.label) == ("abs(k * x)", "x")
    assert (bound.start, bound.end, bound.level, bound.above) == pytest.approx((5, 10, 0.5, False))
    assert len(time) < 1000
    assert (time[drawn.argmax()], drawn.max()) == pytest.approx((7.003, 6))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[1, 2, 1e30, 1e308, math.inf, math.nan], [math.nan] * 6])
def test_a_diverging_trace_leaves_its_bound_in_view(values):
    figure = trace_figure([ramp(values)], {"r": "always (x < 3)"})
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_ylim()
    assert low < 3 < high < 100


def test_a_large_but_finite_excursion_is_shown_whole():
    (panel,) = requirement_panels("r", "always (x < 0.001)", {1: ramp([0, 0, 500, 0])})
    assert panel.span is None


@pytest.mark.parametrize("values", [[1, 1e9, math.inf], [math.nan], []])
def test_a_trace_that_stops_before_the_window_is_still_drawn(values):
    figure = trace_figure([ramp(values)], {"r": "always[5, 10] (abs(x) < 3)"})
    assert [axes.get_ylabel() for axes in figure.axes] == ["x"]


def test_traces_without_formulas_show_their_signals():
    assert trace_figure([ramp([1, 2])], {}).axes[0].get_ylabel() == "x"
    with pytest.raises(InputError, match="no trace"):
        trace_figure([], {})
