"""Where one result gains and loses against another, as a matplotlib figure."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gpverify.analysis.changes import Change
from gpverify.maps.base import SURE
from gpverify.report import palette, plane, wording
from gpverify.report.cuts.fields import sharp_probability
from gpverify.report.cuts.scales import scales_of
from gpverify.report.figure import chosen_axes, cut, cut_notes
from gpverify.report.protocol import ResultView
from gpverify.text import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLASSES = {
    "satisfied in both": "#dcebf6",
    "in neither": "#f1ebe3",
    "gained": "#1f6fae",
    "lost": "#c24a05",
    "perhaps gained": "#8fbfe3",
    "perhaps lost": "#f3b27c",
    "left out": palette.LEFT_OUT,
}


def change_figure(
    before: ResultView,
    after: ResultView,
    changes: tuple[Change, Change],
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> "Figure":
    """The arguments are those of `region_figure`, but by default the cut goes through a loss."""
    from gpverify.report.canvas import PLAIN, Picture

    gained, lost = changes
    leading = lost if lost.beyond_doubt or lost.share > gained.share else gained
    on_axes = [after.grid.names[index] for index in chosen_axes(after, x, y, at)]
    held = {name: value for name, value in (leading.example or {}).items() if name not in on_axes}
    shown, block = cut(after, on_axes[0], (*on_axes, None)[1], held | dict(at or {}))
    other = before
    if before.grid.refined.shape + before.grid.shape != after.grid.refined.shape + after.grid.shape:
        kept = {name: getattr(before, name) for name in ("predict", "unknown", "summary", "device")}
        other = cast(ResultView, SimpleNamespace(grid=after.grid, map=None, **kept))
    old, new = sharp_probability(other, block), sharp_probability(after, block)
    for result, probability in ((other, old), (after, new)):  # as the shares count them
        probability[block.unknown(result) & (probability >= 0.5)] = 0
    doubt = np.maximum(np.minimum(old, 1 - old), np.minimum(new, 1 - new)) > 1 - SURE
    classes = (new <= 0.5) + np.where((old > 0.5) == (new > 0.5), 0, 2 + 2 * doubt)
    classes[np.isnan(old + new)] = len(_CLASSES) - 1

    scales = scales_of(after)
    figure = Picture(figsize=(7.2, 6.2 if len(shown) == 2 else 3.2), layout="constrained")
    sheet = plane.Plane(figure.add_subplot(), scales, block, shown)
    sheet.paint(classes, list(_CLASSES.values()))
    if len(shown) == 1:
        sheet.axes.set(ylim=(0, 1), yticks=[])
    patches = [
        plane.patch(colour, label) if code < 4 or (classes == code).any() else None
        for code, (label, colour) in enumerate(_CLASSES.items())
    ]
    rows = [[patch for patch in row if patch] for row in (patches[2:6], [*patches[:2], patches[6]])]
    plane.legend(figure, *rows, sheet.draw_density() + sheet.draw_nominal())
    shares = (percent(change.share) for change in changes)
    figure.suptitle("Gained {}, lost {}".format(*shares), fontweight="bold", **PLAIN)
    notes = [
        f"From {wording.headline(before)} to {wording.headline(after)}.",
        f"Lost beyond doubt: {percent(lost.beyond_doubt)}.",
        *cut_notes(after, scales, block, shown),
    ]
    sheet.axes.set_title("\n".join(notes), fontsize=9, color="#4a5565", **PLAIN)
    return figure
