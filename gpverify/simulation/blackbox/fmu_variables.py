"""What an FMU declares about its variables: elements, types, ranges and units."""

import itertools
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

_WHOLE_TYPES = {"Integer": "Int32", "Enumeration": "Int32"}  # FMI 3's others are numpy's too


class Conversion(NamedTuple):
    """A value is shown as `factor * value + offset`, or if `inverse` as `factor / value`."""

    factor: float = 1.0
    offset: float = 0.0
    inverse: bool = False

    def shown(self, value: Any) -> Any:
        """From the variable's own unit."""
        return self.factor / value if self.inverse else self.factor * value + self.offset

    def own(self, shown: Any) -> Any:
        """To the variable's own unit."""
        return self.factor / shown if self.inverse else (shown - self.offset) / self.factor


@dataclass(frozen=True, kw_only=True)
class Scalar:
    """A scalar variable, or one element of an array.

    Attributes:
        variable: The name of the variable or the array.
        element: The position in the array, in C order.
        low, high: The declared range, in `unit`.
        display_unit: The unit in which the modelling tool shows it, if that is another.
        display_units: Those that the FMU can convert `unit` to.
        is_unit_alias: An alias that exists to give its variable another display unit.
        items: An enumeration's values by name.
    """

    variable: str
    element: int | None
    shape: tuple[int, ...]
    type: str
    causality: str
    variability: str
    settable: bool
    low: float
    high: float
    unit: str | None
    display_unit: str | None
    display_units: dict[str, Conversion]
    is_unit_alias: bool
    items: dict[str, int]

    @property
    def is_real(self) -> bool:
        """Whether it holds floating-point numbers."""
        return self.type in ("Real", "Float32", "Float64")

    @property
    def is_number(self) -> bool:
        """Whether formulas can read it."""
        return self.type not in ("String", "Binary", "Clock")

    def typed(self, value: Any) -> Any:
        """`value` as the FMU takes it. Raises `ValueError` where C would wrap it or cut it off."""
        subject = f'the FMU\'s variable "{self.variable}" is of type {self.type}, so it takes'
        if self.type == "String":
            if not isinstance(value, str):
                raise ValueError(f"{subject} text, not {value}")
            return value
        if self.items:
            if (value := self.items.get(value, value)) not in self.items.values():
                known = ", ".join(f"{number} ({name})" for name, number in self.items.items())
                raise ValueError(f"{subject} {known}, not {value!r}")
            return round(value)
        if isinstance(value, str):
            raise ValueError(f"{subject} numbers, not {value!r}")
        if not self.is_real and abs(value - round(value)) > 1e-9:
            raise ValueError(f"{subject} whole numbers, not {value:g}")
        low, high = self._limits()
        if not low <= value <= high:
            raise ValueError(f"{subject} {low:.10g} to {high:.10g}, not {value:.10g}")
        return float(value) if self.is_real else round(value)

    def _limits(self) -> tuple[float, float]:
        if self.type == "Boolean":
            return 0, 1
        if self.is_real:
            largest = float(np.finfo(np.float32).max) if self.type == "Float32" else math.inf
            return -largest, largest
        limits = np.iinfo(_WHOLE_TYPES.get(self.type, self.type).lower())
        return limits.min, limits.max


def scalars_of(description: Any, path: Path) -> dict[str, Scalar]:
    """By name: "k" for a scalar, and "x[0]" or "A[0,1]" for an element, counted from 0."""
    # FMPy leaves out the range of unsigned types, and whether a display unit is an inverse.
    with zipfile.ZipFile(path) as archive:
        root = ElementTree.fromstring(archive.read("modelDescription.xml"))
    declared = {node.get("name"): _attributes(node) for node in root.iterfind("ModelVariables/*")}
    types = {node.get("name"): _attributes(node) for node in root.iterfind("TypeDefinitions/*")}
    units = {unit.get("name"): unit for unit in root.iterfind("UnitDefinitions/Unit")}
    scalars = {}
    for variable in description.modelVariables:
        if variable.name == "time" or variable.type in ("Binary", "Clock"):
            continue
        original = getattr(variable, "alias", None) or variable
        declaration = declared[original.name]
        given = types.get(declaration.get("declaredType"), {}) | declaration
        unit, shown = given.get("unit"), variable.displayUnit or given.get("displayUnit")
        relative = given.get("relativeQuantity") in ("true", "1")
        items = getattr(variable.declaredType, "items", None) or ()
        common: dict[str, Any] = {
            "variable": original.name,
            "shape": tuple(variable.shape or ()),
            "type": variable.type,
            "causality": variable.causality,
            "variability": variable.variability,
            "settable": _is_settable(variable),
            "low": float(given.get("min", "-inf")),
            "high": float(given.get("max", "inf")),
            "unit": unit,
            "display_unit": None if shown == unit else shown,
            "display_units": dict(_conversions(units.get(unit), relative)),
            "is_unit_alias": shown not in (unit, given.get("displayUnit")),
            "items": {item.name: int(item.value) for item in items},
        }
        for name, element in _elements(variable):
            scalars[name] = Scalar(element=element, **common)
    return scalars


def _attributes(node: ElementTree.Element) -> dict[str, str]:
    """FMI 2 keeps those of the type in a child."""
    typed = [child for child in node if child.tag in ("Real", "Integer", "Enumeration")]
    return node.attrib | (typed[0].attrib if typed else {})


def _conversions(
    unit: ElementTree.Element | None, relative: bool
) -> Iterator[tuple[str, Conversion]]:
    for shown in () if unit is None else unit.iterfind("DisplayUnit"):
        offset = 0.0 if relative else float(shown.get("offset", 0))
        inverse = shown.get("inverse") in ("true", "1")
        yield shown.attrib["name"], Conversion(float(shown.get("factor", 1)), offset, inverse)


def _elements(variable: Any) -> Iterator[tuple[str, int | None]]:
    if not variable.shape:
        yield variable.name, None
        return
    for element, index in enumerate(itertools.product(*map(range, variable.shape))):
        yield f"{variable.name}[{','.join(map(str, index))}]", element


def _is_settable(variable: Any) -> bool:
    if variable.causality in ("parameter", "input"):
        return True
    fixed = variable.variability == "constant" or variable.causality == "structuralParameter"
    return not fixed and variable.initial == "exact"
