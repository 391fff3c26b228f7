"""Two results over the same parameters, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gpverify.analysis.changes import Change, changes, compared_grid
from gpverify.caveat import Caveat, Code, texts
from gpverify.errors import InputError, finite
from gpverify.numerics import plain_torch
from gpverify.report.change_figure import change_figure
from gpverify.report.terminal import comparison_rows, table_text
from gpverify.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `after` has gained and lost against `before`, under the parameters' weights."""

    before: Result
    after: Result
    gained: Change
    lost: Change

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """What to know before trusting the figures."""
        before, after, caveats = self.before, self.after, []
        grid = compared_grid(before.predictor, after.predictor)
        if not grid.continuous and before.grid.refined.shape != after.grid.refined.shape:
            text = (
                f"The grids differ, so the results are compared at the {grid.size:,} points of the "
                "coarser one. A change between those is not seen, and a sweep answers by its "
                "nearest point."
            )
            caveats.append(Caveat(Code.GRIDS_DIFFER, text))
        old, new = before.provenance.formulas, after.provenance.formulas
        if old and new and sorted(old.values()) != sorted(new.values()):
            text = "The requirements differ, so a change need not be the controller's."
            caveats.append(Caveat(Code.REQUIREMENTS_DIFFER, text))
        for label, result in (("Before", before), ("After", after)):
            caveats += [Caveat(one.code, f"{label}: {one.text}") for one in result.caveats]
        return tuple(caveats)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of `caveats`."""
        return texts(self.caveats)

    def holds(self, max_loss: float = 0.0) -> bool:
        """Whether the share that is lost beyond doubt is at most `max_loss`."""
        return self.lost.beyond_doubt <= finite(max_loss, "max_loss")

    def plot(
        self, x: str | None = None, y: str | None = None, at: Mapping[str, Any] | None = None
    ) -> "Figure":
        """A matplotlib figure of the changes over parameters `x` and `y`, with the others `at`."""
        return change_figure(self.before, self.after, (self.gained, self.lost), x, y, at)

    @property
    def rows(self) -> dict[str, list[str]]:
        """The lines of the summary, by label."""
        return comparison_rows(self.before, self.after, self.gained, self.lost, self.caveats)

    def __repr__(self) -> str:
        return table_text(self.rows)


def compare(before: Result, after: Result) -> Comparison:
    """Where `after` satisfies and `before` did not, and the reverse. Nothing is simulated."""
    if not (isinstance(before, Result) and isinstance(after, Result)):
        raise InputError("compare takes two results: open a folder with gpverify.load_result")
    with plain_torch(after.predictor.device):
        return Comparison(before, after, *changes(before.predictor, after.predictor))
