"""A problem's parameter space as run.json holds it."""

from typing import Any

import numpy as np
import scipy
from scipy import special

from gpverify.errors import InputError
from gpverify.problem import Problem
from gpverify.space.parameter import Parameter
from gpverify.store.folder import Json

_BOX = ("low", "high", "points", "normal")  # what is stored of each column of the samples
# A distribution that scipy does not know by name is stored as its values at these normal scores.
_SCORES = np.linspace(-7.5, 7.5, 601)


def describe_space(problem: Problem) -> Json:
    """The entries of a problem's description that state its parameters.

    "parameters" has the columns of the samples, and "declared" what the user wrote.
    """
    columns = {
        axis.name: {key: _plain(getattr(axis, key)) for key in _BOX} for axis in problem.grid.axes
    }
    return {
        "parameters": columns,
        "declared": {name: _declared(given) for name, given in problem.parameters.items()},
        "constraints": dict(problem.constraints),
        "level": problem.required_level,
    }


def described_space(description: Json) -> Json:
    """The keywords of `Problem` that `describe_space` recorded."""
    return {
        "parameters": {
            name: _parameter(entry) for name, entry in _declarations(description).items()
        },
        "constraints": description.get("constraints", {}),
        "level": description.get("level"),
    }


def space_changes(before: Json, now: Json, *, converts_units: bool = False) -> list[str]:
    """How the parameter spaces of two descriptions differ, in what could change a simulation."""
    labels = ("nominal",) if converts_units else ("nominal", "unit")
    # An older description does not say whether `points` was written or left to its default.
    ignored = labels if "declared" in before else (*labels, "points")
    old, new = (
        {name: _without(entry, ignored) for name, entry in _declarations(one).items()}
        for one in (before, now)
    )
    changed = table_changes(old, new, "parameter")
    changed = changed or table_changes(before["parameters"], now["parameters"], "parameter")
    constraints = (dict(sorted(one.get("constraints", {}).items())) for one in (before, now))
    changed += table_changes(next(constraints), next(constraints), "constraint")
    return changed + ["its level"] * (before.get("level") != now.get("level"))


def labels_of(description: Json) -> Json:
    """By parameter and key, the nominal values and units: what a report shows and no log holds."""
    return {
        f"{name}.{key}": entry[key]
        for name, entry in _declarations(description).items()
        for key in ("nominal", "unit")
        if isinstance(entry, dict) and key in entry
    }


def table_changes(old: Json, new: Json, noun: str) -> list[str]:
    """The entries in which two tables of named `noun`s differ, or else their order."""
    differing = [f'the {noun} "{name}"' for name in old | new if old.get(name) != new.get(name)]
    return differing or [f"the order of its {noun}s"] * (list(old) != list(new))


def _declarations(description: Json) -> Json:
    entries: Json = description["declared" if "declared" in description else "parameters"]
    return entries


def _without(entry: Any, ignored: tuple[str, ...]) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {key: value for key, value in entry.items() if value is not None and key not in ignored}


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _declared(given: Any) -> Any:
    if not isinstance(given, Parameter):
        return given
    entry = {key: _plain(value) for key, value in given.given.items()}
    if not isinstance(law := entry.get("distribution", ""), str):
        entry["distribution"] = _stored_law(law)
    return entry


def _stored_law(law: Any) -> Json:
    family = getattr(law, "dist", law)
    name = getattr(family, "name", None) or ""
    if family is not law and type(getattr(scipy.stats, name, None)) is type(family):
        keywords = {key: float(value) for key, value in law.kwds.items()}
        return {"scipy": name, "args": list(map(float, law.args)), "keywords": keywords}
    if hasattr(law, "pmf"):
        values = np.arange(law.ppf(1e-13), law.isf(1e-13) + 1)
        return {"integers": values.tolist(), "probabilities": law.pmf(values).tolist()}
    shares = special.ndtr(_SCORES)
    values, first = np.unique(law.ppf(shares), return_index=True)
    return {"quantiles": values.tolist(), "shares": shares[first].tolist()}


def _parameter(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    if isinstance(law := entry.get("distribution"), dict):
        entry = entry | {"distribution": _law(law)}
    return Parameter(**entry)


def _law(stored: Json) -> Any:
    if "integers" in stored:
        return scipy.stats.rv_discrete(values=(stored["integers"], stored["probabilities"]))
    if "quantiles" in stored:
        return scipy.stats.rv_histogram(
            (np.diff(stored["shares"]), stored["quantiles"]), density=False
        )
    family = getattr(scipy.stats, stored["scipy"], None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise InputError(f'this scipy has no distribution "{stored["scipy"]}": upgrade scipy')
    return family(*stored["args"], **stored["keywords"])
