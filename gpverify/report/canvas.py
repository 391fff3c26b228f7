"""Matplotlib figures that need no pyplot, change no global setting and keep names as text."""

import io
import shutil
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gpverify.errors import InputError

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords for any text that holds a user's words, which may contain dollar signs."""


class Picture(Figure):
    """A figure that a notebook displays even though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def check_picture(path: Path) -> None:
    """Refuse a picture that this machine cannot write. Call it before the work that it shows."""
    program = matplotlib.rcParams["pgf.texsystem"]
    if path.suffix.lower() == ".pgf" and shutil.which(program) is None:
        raise InputError(
            f"{path} needs LaTeX, and {program} is not installed: install it, or name a .pdf, "
            ".svg or .png file"
        )


def save(figure: Figure, path: str | Path) -> None:
    """Write `figure` in the format that the suffix names, or else as a PNG."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    known = suffix in figure.canvas.get_supported_filetypes()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes: no reason to alarm anyone.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(path, format=suffix if known else "png", dpi=150)
