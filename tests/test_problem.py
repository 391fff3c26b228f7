"""A problem's checks, its limits and the sizes of its search."""

import pytest

from gpverify import InputError, Parameter, Problem, constants

BOX = {"a": (0, 1), "b": (0, 1)}


def test_tuples_become_parameters_and_arguments_are_copied():
    requirements = {"r": "x > 0"}
    problem = Problem(None, {"a": (0, 1, 5), "b": Parameter(2, 3, 7)}, requirements)
    requirements.clear()
    assert problem.parameters["a"] == Parameter(0, 1, 5)
    assert (problem.grid.shape, problem.requirements) == ((5, 7), {"r": "x > 0"})


def test_search_prefers_arguments_then_the_problem_then_defaults():
    assert Problem(None, BOX).search() == (200, 20, 5)
    problem = Problem(None, BOX, budget=50, initial=10, batch=2)
    assert problem.search() == (50, 10, 2)
    assert problem.search(budget=1e2, batch=7) == (100, 10, 7)


@pytest.mark.parametrize("dimension", [1, 2, 10, constants.MAX_PARAMETERS])
@pytest.mark.parametrize("points", [2, 11, None])
def test_default_search_fits_any_grid(dimension, points):
    problem = Problem(None, {f"p{i}": Parameter(0, 1, points) for i in range(dimension)})
    budget, initial, _ = problem.search()
    assert 1 <= initial < budget <= problem.grid.size
    assert problem.search(budget=1).initial == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10, "initial": 11}, "below the initial set"),
        ({"budget": constants.MAX_BUDGET + 1}, "exact GP"),
        ({"batch": 0}, "batch must be a whole number"),
    ],
)
def test_bad_search(options, message):
    with pytest.raises(InputError, match=message):
        Problem(None, BOX).search(**options)


def test_only_parameters_with_points_bound_the_budget():
    with pytest.raises(InputError, match="above the grid's 1,001 points"):
        Problem(None, {"a": (0, 1, 1001)}).search(budget=2000)
    assert Problem(None, {"a": (0, 1)}).search(budget=2000).budget == 2000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": 3}, "model must be"),
        ({"parameters": {}}, "no parameters"),
        ({"parameters": [(0, 1)]}, "dict by name"),
        ({"parameters": {"a": [1]}}, 'parameter "a" must be'),
        ({"parameters": {"a": 1}}, "no parameter is uncertain"),
        ({"parameters": {"a": (1, 0)}}, 'parameter "a": low'),
        ({"parameters": {"a\nb": (0, 1)}}, "one line of text"),
        ({"parameters": {"Status": (0, 1)}}, "column of the results"),
        (
            {"parameters": {f"p{i}": (0, 1) for i in range(constants.MAX_PARAMETERS + 1)}},
            "at most 100",
        ),
        (
            {"requirements": {f"r{i}": "x > 0" for i in range(constants.MAX_REQUIREMENTS + 1)}},
            "1,000",
        ),
        ({"requirements": {"a ": "x > 0"}}, "names two"),
        ({"requirements": {"r": 1}}, "formula in quotes"),
        ({"duration": -1}, "above 0"),
        ({"duration": 1, "step": 2}, "longer than duration"),
        ({"duration": constants.MAX_TRACE_SAMPLES + 1, "step": 1}, "past the limit"),
        ({"solver": 4}, "solver must be"),
        ({"budget": 2.5}, "whole number"),
    ],
)
def test_bad_problem(options, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"model": None, "parameters": BOX, **options})
