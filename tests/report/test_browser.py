"""The page, driven in headless Chromium."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch

import gpverify
from gpverify.data.figures import Provenance, Trace
from gpverify.report.page import write_report
from gpverify.workflows.sweep import sweep
from tests.report.known import every_kind, known

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")

NAMES = ["<b>k</b> &amp; %{x}", '</script><i>"it\'s"</i>', "$x_1$ {{ 7 * 7 }}<!--", "θ"]
REQUIREMENTS = ("<u>slant</u>", "<br>edge")


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's page, and on leaving checks that it logged and fetched nothing."""

    @contextmanager
    def open_page(result):
        path, complaints, requests = tmp_path / "report.html", [], []
        write_report(result, path)
        with browser.new_context(offline=True) as context:
            page = context.new_page()
            page.set_default_timeout(120_000)
            page.on("console", lambda m: m.type == "error" and complaints.append(m.text))
            page.on("pageerror", lambda error: complaints.append(error))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready]")
            yield page
        assert complaints == []
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [
            path.as_uri()
        ]

    return open_page


def drawn(page, plot="map"):
    """The ticks and the image that a plot holds, once any pending redraw is done."""
    text = page.evaluate(
        """async (id) => {
            await new Promise(requestAnimationFrame);
            const { x, y, z } = document.getElementById(id).data[0];
            return JSON.stringify([x, y, z]);
        }""",
        plot,
    )
    x, y, z = json.loads(text)
    return x, y, np.array(z)


def check_map(page, result, across, up, at):
    """The map is the true one on the cut through `at`. Returns it."""
    x, y, classes = drawn(page)
    points = np.tile(np.array(at, float), (len(y), len(x), 1))
    points[..., across], points[..., up] = np.meshgrid(x, y)
    points = torch.from_numpy(points).flatten(0, 1)
    probability = result.probability(points).numpy()
    assert np.array_equal(classes.ravel(), (probability > 0.05) * 1 + (probability >= 0.95))
    causes = np.where(probability <= 0.5, result.binding(points) + 1, 0)
    assert (drawn(page, "beside")[2].ravel() == causes).all()
    return classes


def hover(page, x, y):
    """The lines shown when the mouse rests on the map at `x`, `y`, in the user's units."""
    area = page.locator("#map .nsewdrag")
    (left, right), (bottom, top) = page.evaluate(
        "['xaxis', 'yaxis'].map((axis) => document.getElementById('map').layout[axis].range)"
    )
    box = area.bounding_box()
    across, down = (x - left) / (right - left), (top - y) / (top - bottom)
    area.hover(position={"x": across * box["width"], "y": down * box["height"]}, force=True)
    page.wait_for_selector("#map .hovertext")
    return page.locator("#map .hovertext .line").all_text_contents()


def test_controls_move_through_the_map_and_names_stay_text(opened):
    result = known(NAMES, points=13, stored=True, errors=["<s>no</s>"], requirements=REQUIREMENTS)
    example = result.counterexamples[0]
    result.traces = [Trace(example.point, [0.0, 1.0, 2.0], {"x": [0.0, 2.0, np.inf]})]
    formulas = dict.fromkeys(REQUIREMENTS, "always[1, 2] (x < 1)")
    result.provenance = Provenance(problem="<em>p</em>", argument="p.toml", formulas=formulas)
    with opened(result) as page:
        centre = check_map(page, result, 0, 1, [0, 0, 4, 5.5])
        chance = float(result.probability(torch.tensor([[1.5, 2.25, 4, 5.5]]).double()))
        verdict, stated, *where = hover(page, 1.5, 2.25)
        assert verdict == "uncertain"
        assert float(stated.split()[-2]) == pytest.approx(100 * chance, abs=0.5)
        assert where == [f"{n} = {v}" for n, v in zip(NAMES, [1.5, 2.25, 4, 5.5], strict=True)]
        assert page.locator("#map .xtitle").text_content() == NAMES[0]

        page.locator("#sliders input").first.fill("12")
        assert not np.array_equal(check_map(page, result, 0, 1, [0, 0, 6, 5.5]), centre)
        page.select_option("#x-axis", label=NAMES[3])
        check_map(page, result, 3, 1, [1, 0, 6, 0])
        page.select_option("#y-axis", label=NAMES[3])
        check_map(page, result, 1, 3, [1, 0, 6, 0])
        page.click("#overview button[value='0,2']")
        page.select_option("#anchor", label="the worst counterexample")
        check_map(page, result, 0, 2, list(example.point.values()))

        text = page.inner_text("main")
        assert all(name in text for name in (*NAMES, *REQUIREMENTS, "<s>no</s>", "<em>p</em>"))
        assert page.locator("main :is(u, s, em)").count() == 0
        assert "must stay below 1" in page.text_content(".panel")
        assert "coarser" not in page.inner_text("#resolution")


def test_eight_parameters_are_cut_through_chosen_points(opened):
    result = known(8, points=31)
    centre = [1.5 * k + 1 for k in range(8)]
    with opened(result) as page:
        assert page.locator("#overview button").count() == 28
        assert "coarser than the grid" in page.inner_text("#resolution")
        first = drawn(page)[2]
        page.locator("#sliders input").first.fill("0")
        assert (drawn(page)[2] > first).any()
        page.select_option("#anchor", label="the centre")
        page.select_option("#y-axis", label="p7")
        check_map(page, result, 0, 7, centre)
        page.select_option("#anchor", label="the worst counterexample")
        check_map(page, result, 0, 7, list(result.counterexamples[0].point.values()))


def test_a_real_run_with_one_parameter(opened):
    def lag(point):
        time = np.linspace(0, 2, 21)
        return {"time": time, "x": np.exp(-point["rate"] * time)}

    problem = gpverify.Problem(lag, {"rate": (0, 4, 101)}, {"decays": "always[1, 2] (x < 0.2)"})
    result = gpverify.verify(problem, budget=14, initial=8, batch=3)
    with opened(result) as page:
        rates, _, (classes,) = drawn(page)
        assert rates[np.argmax(classes == 2)] == pytest.approx(np.log(5), abs=0.1)
        assert hover(page, 3, 50)[0::2] == ["satisfied", "rate = 3"]
        assert "no proof" in page.inner_text("#findings")
        assert "must stay below 0.2" in page.text_content(".panel")
        assert page.locator("#history .point").count() == len(result.summary.history)
        trace = eval(page.text_content(".example code"), {"problem": problem})
        assert 0.2 - trace["x"][10] == pytest.approx(result.counterexamples[0].robustness)


def test_the_unknown_region_covers_both_maps(opened):
    result = known(2, points=21, stored=True, errors=["crashed"])
    result.summary = replace(result.summary, unknown_fraction=0.22)
    with opened(result) as page:
        for plot in ("map", "beside"):
            x, _, classes = drawn(page, plot)
            assert ((classes == 3) == (np.array(x) > 2 * 0.78)).all()
        assert "unknown" in page.inner_text("#map-key")
        assert "22.0 %" in page.inner_text("#unknown")


def test_every_kind_of_parameter_with_its_safe_ranges_and_robustness(opened):
    _, result = every_kind()
    names = result.grid.names
    with opened(result) as page:
        page.select_option("#x-axis", label="gain")
        page.select_option("#y-axis", label="road")
        page.select_option("#anchor", label="the nominal point")
        gains, _, classes = drawn(page)
        assert page.evaluate("document.getElementById('map').layout.xaxis.type") == "log"
        assert page.locator("#map g.ytick").all_text_contents() == ["dry", "<b>$wet$", "it's ice"]
        # At the nominal order of 2, the constraint leaves out gains above 25.
        assert (classes[:, np.array(gains) > 35] == 4).all()
        assert (classes[:, np.array(gains) < 18] < 3).all()
        point = dict(zip(names, (axis.centre for axis in result.grid.axes), strict=True))
        expected = result.predicted_robustness(point | {"gain": gains[0], "road": "dry"})
        assert drawn(page, "beside")[2][0, 0] == pytest.approx(expected.item(), rel=0.05)
        box = page.evaluate(
            "document.getElementById('map').data.find((t) => t.name === 'safe box')"
        )
        assert [box["x"][0], box["x"][1]] == pytest.approx(result.safe_box["gain"])
        assert 'calm breaks at "it\'s ice"' in page.inner_text("#safe")
        assert "<b>$wet$" in page.inner_text("#parameters")
        assert page.locator("main td b").count() == 0
        assert "closest call" in page.text_content("#closest .panel")


def test_a_sweep_has_no_marks_and_a_menu_for_robustness(opened, tmp_path):
    def model(p):
        return dict(zip(REQUIREMENTS, (0.75 - p[NAMES[0]], 0.55 - p[NAMES[1]]), strict=True))

    axis = gpverify.Parameter(0, 1, 11, nominal=0.2, unit="<s>m</s>")
    problem = gpverify.Problem(model, dict.fromkeys(NAMES[:2], axis))
    with opened(sweep(problem, tmp_path / "sweep")) as page:
        assert (drawn(page)[2] == 2).sum() == 8 * 6
        page.select_option("#layer", "robustness")
        assert drawn(page, "beside")[2][0, 0] == pytest.approx(0.55, abs=0.01)
        assert f"then {REQUIREMENTS[0]} breaks at 0.8 <s>m</s>" in page.inner_text("#safe")
        assert page.locator("main :is(u, s, br)").count() == 0
        assert "Simulations:" not in page.inner_text("#map-key")
