"""Commands that replay a point or repeat the run, quoted for a POSIX shell."""

import shlex
from collections.abc import Mapping
from typing import Any

from gpverify.data.figures import Provenance
from gpverify.report.protocol import ResultView, swept
from gpverify.space.grid import Grid

_SEARCH = ("budget", "initial", "batch", "target_error")
_USUAL = {"monitor": "torch", "precision": "float64"}


def replay(
    point: Mapping[str, Any], provenance: Provenance, grid: Grid | None = None
) -> str | None:
    """The command or line of Python that simulates `point` again, if gpverify has a model."""
    model = provenance.settings.get("model")
    if model == "none":
        return None
    unusual = _unusual(provenance)
    if provenance.argument is None:
        if model == "function":
            return f"problem.model({_argument(point, grid)})"
        columns = {name: [value] for name, value in point.items()}
        more = f", precision={unusual['precision']!r}" if "precision" in unusual else ""
        return f"gpverify.robustness(problem, {columns!r}{more})" if model == "ode" else None
    words = ["gpverify", "simulate", _positional(provenance.argument)]
    for name, value in point.items():
        words += [
            "--at",
            f"{name}={value if isinstance(value, str) else repr(value).removesuffix('.0')}",
        ]
    if provenance.formulas:
        words += ["--plot", "trace.png"]
    return shlex.join(words + _flags(unusual))


def _argument(point: Mapping[str, Any], grid: Grid | None) -> str:
    """The expression for what a function is handed at `point`."""
    if grid is None or not grid.signals:
        return repr({**point, **(grid.fixed if grid else {})})
    coordinates = [
        grid.parameters[name].coordinate(value) if name in grid.parameters else value
        for name, value in point.items()
    ]
    return f"problem.grid.arguments({coordinates!r})"


def repeat(result: ResultView) -> str:
    """The command or line of Python that runs the same search again."""
    provenance, settings = result.provenance, result.provenance.settings
    options = {"method": result.summary.method, "seed": result.summary.seed}
    options |= {key: settings[key] for key in _SEARCH if settings.get(key) is not None}
    unusual = _unusual(provenance)
    if swept(result):
        named = _positional(provenance.argument or "PROBLEM")
        return shlex.join(["gpverify", "sweep", named, "--out", "repeat", *_flags(unusual)])
    if certificate := result.certificate:
        options["certify"] = certificate.target
        options |= {"certify_budget": certificate.budget} if certificate.budget else {}
    if result.estimate:
        options["estimate"] = result.estimate.simulations
    told = settings.get("model", "none") == "none"
    if provenance.argument is None:
        arguments = _keywords(options)
        if unusual:
            arguments += f", execution=gpverify.Execution({_keywords(unusual)})"
        return f"gpverify.{'Verifier' if told else 'verify'}(problem, {arguments})"
    verb = "ask" if settings.get("model") == "none" else "run"
    words = ["gpverify", verb, _positional(provenance.argument), "--out", "repeat"]
    return shlex.join(words + _flags(options | unusual))


def _unusual(provenance: Provenance) -> dict[str, Any]:
    """The options that change scores, where they are not the defaults."""
    settings = provenance.settings
    return {
        key: settings[key] for key, usual in _USUAL.items() if settings.get(key, usual) != usual
    }


def _flags(options: Mapping[str, object]) -> list[str]:
    pairs = ((f"--{key.replace('_', '-')}", str(value)) for key, value in options.items())
    return [word for pair in pairs for word in pair]


def _keywords(options: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in options.items())


def _positional(argument: str) -> str:
    return f"./{argument}" if argument.startswith("-") else argument
