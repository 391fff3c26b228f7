"""Two results over the same parameters, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gpverify.errors import InputError, finite
from gpverify.numerics import plain_torch
from gpverify.regions.changes import Change, changes, compared_grid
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
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the figures."""
        found = [
            f"{label}: {warning}"
            for label, result in (("Before", self.before), ("After", self.after))
            for warning in result.warnings
        ]
        old, new = (own.provenance.formulas for own in (self.before, self.after))
        if old and new and sorted(old.values()) != sorted(new.values()):
            found.insert(0, "The requirements differ, so a change need not be the controller's.")
        grid = compared_grid(self.before, self.after)
        if not grid.continuous and self.before.grid.refined.shape != self.after.grid.refined.shape:
            found.insert(
                0,
                f"The grids differ, so the results are compared at the {grid.size:,} points of the "
                "coarser one. A change between those is not seen, and a sweep answers by its "
                "nearest point.",
            )
        return tuple(found)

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
        return comparison_rows(self.before, self.after, self.gained, self.lost, self.warnings)

    def __repr__(self) -> str:
        return table_text(self.rows)


def compare(before: Result, after: Result) -> Comparison:
    """Where `after` satisfies and `before` did not, and the reverse. Nothing is simulated."""
    if not (isinstance(before, Result) and isinstance(after, Result)):
        raise InputError("compare takes two results: open a folder with gpverify.load_result")
    with plain_torch(after.device):
        return Comparison(before, after, *changes(before, after))
