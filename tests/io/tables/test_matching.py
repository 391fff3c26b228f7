import math

import pytest
import torch

from gpverify import InputError, Problem
from gpverify.data.samples import Samples, Status
from gpverify.io.tables.matching import match_rows
from gpverify.io.tables.told_results import read_results
from gpverify.stl.clauses import Column

GRID = Problem(None, {"x": (0, 1, 301), "y": (0, 100, 301)}).grid
PENDING = GRID.points(torch.tensor([[100, 200], [151, 37], [152, 37], [300, 1]]))
TOLD = GRID.points(torch.tensor([[10, 10]]))
KNOWN = Samples.scored(TOLD, TOLD.new_tensor([[0.73125]]), [Column("robustness")])


@pytest.fixture
def news(tmp_path):
    def read(text, header="x,y,robustness", declared=(), known=KNOWN):
        (tmp_path / "r.csv").write_text(f"{header}\n{text}\n")
        told = read_results(tmp_path / "r.csv", GRID, declared, known.requirements)
        return match_rows(told, GRID, PENDING, known).fresh

    return read


@pytest.mark.parametrize("form", ["r", ".15g", ".6f", ".4f", ".3f", ".3g", ".2e"])
def test_rounded_coordinates_find_their_pending_points_in_any_order(news, form):
    spell = repr if form == "r" else lambda value: format(value, form)
    lines = [f"{spell(x)},{spell(y)},{row}" for row, (x, y) in enumerate(PENDING.tolist())]
    samples = news("\n".join(reversed(lines)))
    assert torch.equal(samples.points, PENDING.flip(0))
    assert samples.robustness.tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    "text",
    [
        "0.3334,66.667,1",  # its own digits say that it is not 1/3
        "0.3,70,1",  # round numbers that someone chose
        "0.33,66.7,1\n0.12345,1.2345,2",  # the column was not rounded to two decimals
        "0,3,1",  # near a told point only by its few digits
    ],
)
def test_a_different_point_stays_as_it_is_written(news, text):
    written = [[float(cell) for cell in line.split(",")[:2]] for line in text.split()]
    assert news(text).points.tolist() == written


def test_of_two_rows_near_a_pending_point_the_nearer_gets_it(news):
    samples = news("0.333,66.67,1\n0.33333,66.6667,2")
    assert samples.points.tolist() == [[0.333, 66.67], PENDING[0].tolist()]


def test_digits_too_few_to_tell_two_pending_points_apart_are_refused(tmp_path):
    pending = GRID.points(torch.tensor([[149, 37], [151, 37]]))
    (tmp_path / "r.csv").write_text("x,y,robustness\n0.50,12.33,1\n")
    told = read_results(tmp_path / "r.csv", GRID, (), ())
    with pytest.raises(InputError, match=r"line 2: this may be .* more digits"):
        match_rows(told, GRID, pending, KNOWN)


def test_repeats_are_no_news_even_if_rounded(news):
    assert len(news("0.033,3.333,0.731\n0.9,9,-1\n0.9,9,-1")) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.9,9,1\n0.033,3.333,-0.731", r"line 3: robustness -0.731 .* has robustness 0.73125"),
        ("0.033,3.333,1", "line 2: robustness 1 "),
        ("0.033,3.333,nan", 'line 2: status "diverged"'),
        ("0.9,9,1\n0.9,9,2", "line 3: robustness 2 .* line 2 has robustness 1"),
        ("0.9,9,1\n1.2,9,2", "line 3: x = 1.2 is outside"),
        ("0.9,9,high", 'line 2: "high"'),
        ("0.9,9,", "holds no results"),
    ],
)
def test_a_fault_is_named_with_its_line(news, text, message):
    with pytest.raises(InputError, match=message):
        news(text)


def test_statuses_and_blanks(news):
    header = "x,y,robustness,Status"
    samples = news("0.1,1,2,OK\n0.2,1,,error\n0.3,1,5,diverged\n0.4,1,nan,\n0.5,1,,", header)
    assert samples.status.tolist() == [Status.OK, Status.ERROR, Status.DIVERGED, Status.DIVERGED]
    for text, message in [("0.1,1,2,failed", "not ok, diverged or"), ("0.1,1,,ok", "is blank")]:
        with pytest.raises(InputError, match=message):
            news(text, header)


def test_columns_per_requirement(news):
    nothing = Samples.unscored(TOLD[:0], Status.OK)
    options = {"declared": ("a", "b"), "known": nothing}
    samples = news("7,0.1,1,-2,3", "id,x,y,b,a", **options)
    assert (samples.requirements, samples.scores.tolist()) == (("a", "b"), [[3, -2]])
    assert news("0.1,1,4", **options).requirements == ("robustness",)
    with pytest.raises(InputError, match="least of the requirements is -2"):
        news("0.1,1,3,-2,3", "x,y,a,b,robustness", **options)
    with pytest.raises(InputError, match='no column "b"'):
        news("0.1,1,3", "x,y,a", **options)
    with pytest.raises(InputError, match="earlier results have a, b"):
        news("0.2,1,4", declared=("a", "b"), known=samples)
    assert news("0.2,1,-inf", known=samples).robustness.item() == -math.inf
    with pytest.raises(InputError, match='no column "robustness"'):
        news("0.1,1,3", "x,y,score", known=nothing)


def test_more_digits_of_a_known_row_are_no_new_point_but_other_digits_contradict(news):
    point = TOLD.new_tensor([[0.12345, 45.678], [0.9, 9]])
    known = Samples.scored(point, TOLD.new_tensor([[0.73125], [0.5]]), KNOWN.columns)
    assert len(news("0.1234512,45.67812,0.7312534", known=known)) == 0
    for text in ("0.12345,45.678,0.731261", "0.9,9,0.54"):
        with pytest.raises(InputError, match="contradicts"):
            news(text, known=known)
