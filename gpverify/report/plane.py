"""A cut through the map on matplotlib's axes, for any kind of parameter."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpverify.numerics import Floats
from gpverify.report import palette
from gpverify.report.cuts.scales import Scale, density_levels
from gpverify.report.cuts.slices import Block
from gpverify.text import shorten

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_LABELS = 25  # listed values that fit along an axis


class Plane:
    """The `block` along the one or two parameters `shown`. Its values come flat, in C order."""

    def __init__(
        self, axes: "Axes", scales: Sequence[Scale], block: Block, shown: Sequence[int]
    ) -> None:
        from matplotlib.ticker import MaxNLocator

        from gpverify.report.canvas import PLAIN

        self.axes, self.scales, self.block, self.shown = axes, scales, block, shown
        self.ticks = [scales[index].positions(block.cells[index]) for index in shown]
        for index, letter, side in zip(shown, "xy", (axes.xaxis, axes.yaxis), strict=False):
            scale = scales[index]
            axes.set(**{f"{letter}scale": "log" if scale.axis.log else "linear"})
            axes.set(**{f"{letter}lim": scale.limits})
            side.set_label_text(scale.axis.title, **PLAIN)
            if labels := scale.labels:
                places = range(0, len(labels), 1 + (len(labels) - 1) // _LABELS)
                turned = letter == "x" and sum(map(len, labels)) > 60
                texts = [shorten(labels[place], 24) for place in places]
                side.set_ticks(places, texts, rotation=90 * turned, **PLAIN)
            elif scale.axis.whole:
                side.set_major_locator(MaxNLocator(integer=True))

    def rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values` as an image `(up, across)`."""
        image = values.reshape([self.block.shape[index] for index in sorted(self.shown)])
        if len(self.shown) == 1:
            return np.stack([image] * 2)
        return image.T if self.shown[0] < self.shown[1] else image

    def mesh(self, values: NDArray[Any], **style: Any) -> "AxesImage":
        """Colour each point's cell by its value.

        The ticks are evenly spaced on the plot, so this is one image: far quicker than a mesh.
        """
        extent = [0.0, 1.0, 0.0, 1.0]
        for side, (index, ticks) in enumerate(zip(self.shown, self.ticks, strict=True)):
            ends = np.array([*self.scales[index].limits, ticks[0], ticks[-1]])
            low, high, first, last = np.log(ends) if self.scales[index].axis.log else ends
            half = (last - first) / (2 * len(ticks) - 2)
            extent[2 * side : 2 * side + 2] = (np.array([first - half, last + half]) - low) / (
                high - low
            )
        left, right, bottom, top = extent
        return self.axes.imshow(
            self.rows(values),
            transform=self.axes.transAxes,
            extent=(left, right, bottom, top),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            interpolation_stage="data",
            **style,
        )

    def paint(self, classes: NDArray[Any], colours: Sequence[str]) -> None:
        """Give each point's cell the colour that its class counts to."""
        from matplotlib.colors import ListedColormap

        self.mesh(classes, cmap=ListedColormap(list(colours)), vmin=0, vmax=len(colours) - 1)

    def contour(self, values: Floats, level: float) -> None:
        """Draw where `values` cross `level`. Separate values have steps between them."""
        image, ticks = self.rows(values), list(self.ticks)
        for side, index in enumerate(self.shown):
            if self.scales[index].labels or self.scales[index].axis.whole:
                half = 0.499 * np.diff(ticks[side]).min()
                ticks[side] = (ticks[side][:, None] + [-half, half]).ravel()
                image = image.repeat(2, 1 - side)
        if (image <= level).any() and (image > level).any():
            self.axes.contour(*ticks, image, levels=[level], colors=palette.INK, linewidths=1)

    def draw_density(self) -> list["Artist"]:
        """Show where the parameters' probability lies, and return the legend's entry."""
        from matplotlib.lines import Line2D

        scales = [self.scales[index] for index in self.shown]
        if not any(scale.axis.distribution for scale in scales):
            return []
        (across, weights), *others = (scale.density() for scale in scales)
        if not others:
            bottom, top = self.axes.get_ylim()
            heights = bottom + (top - bottom) * (0.11 + 0.6 * weights / weights.max())
            style: dict[str, Any] = {"color": palette.DENSITY, "label": "probability density"}
            return [*self.axes.plot(across, heights, ":", linewidth=1.3, **style)]
        ((up, other),) = others
        density = np.outer(other, weights)
        levels = density_levels(density, palette.DENSITY_SHARES)
        names = dict(zip(levels, (f"{100 * s:g} %" for s in palette.DENSITY_SHARES), strict=True))
        style = {"colors": palette.DENSITY, "linewidths": 1.1, "linestyles": "dotted"}
        if inside := sorted(level for level in names if density.min() < level < density.max()):
            rings = self.axes.contour(across, up, density, levels=inside, **style)
            self.axes.clabel(rings, fmt=names, fontsize=8)
        return [Line2D([], [], color=palette.DENSITY, linestyle=":", label="probability inside")]

    def draw_box(self, box: Mapping[str, Any] | None) -> list["Artist"]:
        """Outline the safe box if the cut passes through it, and return the legend's entry."""
        if box is None:
            return []
        spans = [scale.spans(box[scale.axis.name]) for scale in self.scales]
        for index, ticks in enumerate(self.block.ticks(self.scales)):
            if index not in self.shown and not any(a <= ticks[0] <= b for a, b in spans[index]):
                return []
        bottom, top = self.axes.get_ylim()
        inner = [(bottom + 0.11 * (top - bottom), top - 0.11 * (top - bottom))]
        corners = [
            corner
            for left, right in spans[self.shown[0]]
            for low, high in (spans[self.shown[1]] if len(self.shown) == 2 else inner)
            for corner in zip(
                [left, right, right, left, left, np.nan],
                [low, low, high, high, low, np.nan],
                strict=True,
            )
        ]
        style: dict[str, Any] = {"color": palette.BOX, "linewidth": 1.8, "clip_on": False}
        return [*self.axes.plot(*np.array(corners).T, "--", label="safe ranges", zorder=4, **style)]

    def draw_nominal(self) -> list["Artist"]:
        """Mark the nominal design, and return the legend's entry."""
        if any(self.scales[index].axis.nominal is None for index in self.shown):
            return []
        return self.draw_point([scale.axis.centre for scale in self.scales], "*", "nominal")

    def draw_point(self, point: Sequence[float], marker: str, label: str) -> list["Artist"]:
        """Mark the coordinates `point` if they are in view, and return the legend's entry."""
        place = [self.scales[index].place(np.array([point[index]])) for index in self.shown]
        ends = [self.scales[index].limits for index in self.shown]
        if not all(low <= along[0] <= high for along, (low, high) in zip(place, ends, strict=True)):
            return []
        if len(place) == 1:
            place.append(np.array([np.mean(self.axes.get_ylim())]))
        style: dict[str, Any] = {"markerfacecolor": "white", "color": palette.INK, "zorder": 5}
        style |= {"markersize": 13 if marker == "*" else 7, "label": label, "clip_on": False}
        return [*self.axes.plot(*place, marker, **style)]


def patch(colour: str, label: str) -> "Artist":
    """A legend's entry for an area."""
    from matplotlib.patches import Patch

    return Patch(facecolor=colour, edgecolor="#8a93a0", linewidth=0.5, label=label)


def legend(figure: "Figure", *rows: Sequence["Artist"]) -> None:
    """A legend under the figure, with a line for each of `rows` that has entries."""
    from matplotlib.patches import Patch

    # Legends fill by column.
    columns = list(zip_longest(*filter(None, rows), fillvalue=Patch(visible=False, label=" ")))
    if handles := [handle for column in columns for handle in column]:
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=len(columns),
            frameon=False,
            fontsize=9,
        )
