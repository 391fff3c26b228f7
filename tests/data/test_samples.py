"""Samples keep each row's point, scores, status and message together."""

from math import inf, nan

import numpy as np
import pytest
import torch

from gpverify import InputError
from gpverify.data.samples import Samples, Status
from gpverify.stl.clauses import Column

CLAUSES = (Column("a", 0), Column("a", 1), Column("b"))


def points(*values):
    return torch.tensor(values, dtype=torch.float64).reshape(-1, 1)


def scored(rows, columns=CLAUSES):
    return Samples.scored(points(*range(len(rows))), torch.tensor(rows), columns)


def test_robustness_is_the_least_score_and_any_non_finite_score_diverges():
    samples = scored([[3, 1, 2], [1, 2, -4], [1, nan, 1], [inf, 1, 1]])
    assert samples.scores.dtype == torch.float64
    assert samples.status.tolist() == [Status.OK] * 2 + [Status.DIVERGED] * 2
    assert samples.scores[2:].isnan().all()
    assert samples.robustness.tolist() == [1, -4, -inf, -inf]
    by_name = {name: values.tolist() for name, values in samples.by_requirement().items()}
    assert by_name == {"a": [1, 1, -inf, -inf], "b": [2, -4, -inf, -inf]}


def test_scores_hold_no_graph():
    scores = torch.ones(1, 3, requires_grad=True)
    assert not Samples.scored(points(0), scores, CLAUSES).scores.requires_grad


def test_rows_without_scores_join_any_others():
    failed = Samples.unscored(points(7), Status.ERROR, "crashed")
    diverged = Samples.unscored(points(8), Status.DIVERGED)
    empty = Samples.unscored(points(), Status.OK)
    samples = Samples.concat([empty, failed, scored([[3, 1, 2]]), diverged])
    assert samples.columns == CLAUSES
    assert samples.points[:, 0].tolist() == [7, 0, 8]
    assert samples.messages == ("crashed", "", "")
    np.testing.assert_equal(samples.robustness.numpy(), [nan, 1, -inf])
    np.testing.assert_equal(Samples.concat([failed, diverged]).robustness.numpy(), [nan, -inf])


def test_parts_with_other_clauses_keep_a_column_per_requirement():
    samples = Samples.concat([scored([[3, 1, 2]]), scored([[5, 6]], [Column("b"), Column("a")])])
    assert samples.columns == (Column("a"), Column("b"))
    assert samples.scores.tolist() == [[1, 2], [6, 5]]


def test_a_diverged_part_does_not_cost_the_clauses():
    samples = Samples.concat([scored([[nan]], [Column("robustness")]), scored([[3, 1, 2]])])
    assert samples.columns == CLAUSES
    assert samples.robustness.tolist() == [-inf, 1]


def test_parts_with_other_requirements_are_refused():
    with pytest.raises(InputError, match="same requirements"):
        Samples.concat([scored([[3, 1, 2]]), scored([[1]], [Column("c")])])


@pytest.mark.parametrize("rows", [slice(1, 3), torch.tensor([1, 2]), torch.arange(3) > 0])
def test_selection(rows):
    failed = Samples.unscored(points(7), Status.ERROR, "crashed")
    parts = [scored([[1, 1, 1], [2, 2, 2]]), failed]
    with torch.device("meta"):
        chosen = Samples.concat(parts)[rows]
    assert chosen.points[:, 0].tolist() == [1, 7]
    assert (chosen.ok.tolist(), chosen.messages) == ([True, False], ("", "crashed"))
