import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from gpverify import InputError, Parameter, Problem, load_problem
from gpverify.space.points import as_asked, as_points, check_inside
from gpverify.store.fingerprint.space import describe_space, described_space, space_changes

CPU = torch.device("cpu")
EVERY_KIND = """
[model]
duration = 2

[parameters]
g = 9.81
seed = { random = true }
mass = { low = 900, high = 1800, nominal = 1350, unit = "kg" }
gain = { low = 1e-3, high = 1e2, log = true }
order = { low = 1, high = 5, integer = true }
road = { values = ["dry", "wet", "ice"], weights = [6, 3, 1] }
teeth = { values = [30, 12, 17.5] }
load = { distribution = "lognormal", mean = 120, sd = 12 }
wind = { low = -5, high = 5, knots = 3 }

[constraints]
ordered = "gain * order <= 50"
careful = 'road != "ice" or mass * g < 15000'

[search]
level = 0.9
"""


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "p.toml").write_text(EVERY_KIND)
    return load_problem(tmp_path / "p.toml")


def drawn(grid, count):
    return grid.random_points(count, torch.Generator().manual_seed(0))


def test_a_function_gets_each_kind_as_its_own_type(problem):
    grid = problem.grid
    assert grid.names[-4:] == ("wind[0]", "wind[1]", "wind[2]", "seed")
    given = grid.arguments([1000.0, 0.5, 3.0, 1.0, 30.0, 110.0, -4.0, 2.0, 0.0, 77.0])
    wind = given.pop("wind")
    assert given == {
        "g": 9.81,
        "seed": 77,
        "mass": 1000,
        "gain": 0.5,
        "order": 3,
        "road": "wet",
        "teeth": 30,
        "load": 110,
    }
    assert {type(given[name]) for name in ("seed", "order", "teeth")} == {int}
    assert wind(np.array([-1, 0.5, 1.5, 9])).tolist() == [-4, -1, 1, 0]


def test_a_held_signal_gives_each_knot_an_equal_time():
    problem = Problem(None, {"u": Parameter(0, 9, knots=3, hold=True)}, duration=0.9)
    signal = problem.grid.arguments([1.0, 2.0, 3.0])["u"]
    assert [signal(t) for t in (0, 0.299, 0.1 + 0.2 - 1e-16, 0.6, 0.9)] == [1, 1, 2, 3, 3]


def test_draws_follow_each_kind(problem):
    grid = replace(problem, constraints={}).grid
    columns = grid.columns(drawn(grid, 20_000))
    assert np.mean(np.array(columns["gain"]) < 1) == pytest.approx(0.6, abs=0.01)
    assert np.bincount(columns["order"])[1:] / 20_000 == pytest.approx([0.2] * 5, abs=0.01)
    assert columns["road"].count("wet") / 20_000 == pytest.approx(0.3, abs=0.01)
    assert set(columns["teeth"]) == {30, 12, 17.5}
    assert np.mean(columns["load"]) == pytest.approx(120, abs=0.3)
    assert len(set(columns["mass"])) == 20_000


def test_only_feasible_points_are_drawn(problem):
    named = problem.grid.named(drawn(problem.grid, 5000))
    assert (named["gain"] * named["order"]).max() == pytest.approx(49, abs=1)
    assert named["mass"][named["road"] == 2].max() < 15000 / 9.81 < named["mass"].max()


def test_a_constraint_holds_on_its_own_edge_and_bounds_the_budget():
    problem = Problem(None, {"a": (0, 4, 5), "b": (0, 4, 5)}, constraints={"c": "a <= b"})
    assert problem.search().budget == 15
    assert replace(problem, constraints={"c": "a < b"}).search().budget == 10


def test_cells_and_points_are_inverse_for_every_kind(problem):
    for grid in (problem.grid, problem.grid.refined):
        uniforms = torch.rand((500, grid.dimension), generator=torch.Generator().manual_seed(1))
        cells = grid.quantiles(uniforms.double(), widen=math.inf)
        found, on_grid = grid.nearest(grid.points(cells))
        assert torch.equal(found, cells)
        assert on_grid.all()


def test_points_by_name_take_listed_texts_and_whole_signals():
    kinds = {"road": Parameter(values=["dry", "wet"]), "u": Parameter(0, 1, knots=2)}
    grid = Problem(None, kinds, duration=1).grid
    points = as_points(grid, {"road": ["wet", "dry"], "u": [0.25, 0.5]}, CPU)
    assert points.tolist() == [[1, 0.25, 0.5], [0, 0.25, 0.5]]
    with pytest.raises(InputError, match='did you mean "wet"'):
        as_points(grid, {"road": "wett", "u": [0, 0]}, CPU)
    with pytest.raises(InputError, match="one of dry, wet"):
        check_inside(grid, points.new_tensor([[0.5, 0, 0]]))


def test_a_float32_copy_of_an_asked_point_is_that_point():
    asked = torch.tensor([[1000.123456, 0.1], [1000.5, 0.3]], dtype=torch.float64)
    told = torch.cat([asked.flip(0).float().double(), asked[:1] + 1e-3])
    assert torch.equal(as_asked(told, asked), torch.cat([asked.flip(0), told[2:]]))


def test_every_kind_comes_back_from_a_run_folder(problem):
    stored = json.loads(json.dumps(describe_space(problem)))
    again = Problem(None, **described_space(stored), duration=2)
    assert (again.parameters, again.constraints, again.level) == (
        problem.parameters,
        problem.constraints,
        0.9,
    )

    def changes(**parameters):
        changed = replace(problem, parameters=problem.parameters | parameters)
        return space_changes(stored, describe_space(changed))

    assert changes(mass=Parameter(900, 1800, nominal=1000, unit="kilo")) == []
    assert changes(g=1.62) == ['the parameter "g"']
    assert changes(road=Parameter(values=["dry", "ice", "wet"], weights=[6, 3, 1])) == [
        'the parameter "road"'
    ]
    assert space_changes(stored, describe_space(replace(problem, level=0.5))) == ["its level"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low = 1e-3", "low = 0", "log range lies above 0"),
        ("log = true", "logg = true", 'did you mean "log"'),
        ("log = true", 'log = "yes"', "true or false"),
        ("log = true", "sd = 1", "sd needs distribution"),
        ("log = true", "hold = true", "add knots"),
        ("high = 5, integer", "high = 5.5, integer", "must be whole"),
        ("integer = true", "integer = true, points = 3", "points does not go with integer"),
        ("[6, 3, 1]", "[6, 3]", "3 values and 2 weights"),
        ('"wet", "ice"]', '"ice", "ice"]', "has a repeat"),
        ("nominal = 1350", "nominal = 13", "must lie in the range"),
        ("knots = 3", "knots = 300", "at most 100"),
        ("duration = 2", "", "spans the duration"),
        ("<= 50", "<= -1", "no point of the ranges meets"),
        ("<= 50", "== 50.123", "no point of the ranges meets"),
        ("gain * order", "gian * order", 'constraint "ordered"'),
        ('!= "ice"', '!= "icy"', 'did you mean "ice"'),
        ("level = 0.9", "level = 90", "between 0 and 1"),
        ("seed = { random = true }", "", "level is for a random model"),
        ("g = 9.81", "g = 9.81\nother = { random = true }", "both random seeds"),
        ("g = 9.81", "g = nan", "finite number"),
    ],
)
def test_a_wrong_statement_gets_one_clear_message(tmp_path, old, new, message):
    (tmp_path / "p.toml").write_text(EVERY_KIND.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / "p.toml")
