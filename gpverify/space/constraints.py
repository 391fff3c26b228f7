"""Conditions between parameters. Points that break one are neither simulated nor counted."""

import re
from collections.abc import Mapping, Sequence

from torch import Tensor

from gpverify.errors import InputError
from gpverify.space.axis import Axis, Listed
from gpverify.space.parameter import Value
from gpverify.stl import Specification

_WITH_TEXT = re.compile(r"""([^\W\d][\w.]*)(\s*[!=]=\s*)(?:"([^"]*)"|'([^']*)')""")
_ROWS = 2**16  # at a time, which bounds the memory of a long formula


class Constraints:
    """Formulas by name, in the requirements' language, over the `axes` and the `fixed` numbers."""

    def __init__(
        self, formulas: Mapping[str, str], axes: Sequence[Axis], fixed: Mapping[str, Value]
    ) -> None:
        self.formulas = dict(formulas)
        self._columns = {axis.name: index for index, axis in enumerate(axes)}
        self._fixed = {name: float(v) for name, v in fixed.items() if not isinstance(v, str)}
        listed = {axis.name: axis for axis in axes if isinstance(axis, Listed)}

        def numbered(match: re.Match[str]) -> str:
            if match[1] not in listed:
                return match[0]
            return f"{match[1]}{match[2]}{listed[match[1]].coordinate(match[3] or match[4])!r}"

        try:
            # A constraint is a requirement on a trace of one sample, whose signals are the point.
            self._specification = Specification(
                {name: _WITH_TEXT.sub(numbered, text) for name, text in formulas.items()},
                signals=[*self._columns, *self._fixed],
                step=1.0,
                samples=1,
            )
        except InputError as error:
            raise InputError(str(error).replace('requirement "', 'constraint "', 1)) from None

    def hold(self, points: Tensor) -> Tensor:
        """`(n,)` bool: every constraint holds at each of `points` `(n, d)`."""
        met = points.new_ones(len(points)).bool()
        for start in range(0, len(points), _ROWS):
            rows = points[start : start + _ROWS]
            signals = {name: rows[None, :, column] for name, column in self._columns.items()}
            signals |= {name: rows.new_full((1, len(rows)), v) for name, v in self._fixed.items()}
            met[start : start + _ROWS] = (self._specification.score(signals, {}) > 0).all(1)
        return met
