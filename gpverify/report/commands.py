"""Commands that replay a point or repeat the run, quoted for a POSIX shell."""

import shlex
from collections.abc import Mapping

from gpverify.report.findings import Findings
from gpverify.summary import Provenance

_SEARCH = ("budget", "initial", "batch", "target_error")
_USUAL = {"monitor": "torch", "precision": "float64"}


def replay(point: Mapping[str, float], provenance: Provenance) -> str | None:
    """The command or line of Python that simulates `point` again, if gpverify has a model."""
    model = provenance.settings.get("model")
    if model == "none":
        return None
    if provenance.argument is None:
        if model == "function":
            return f"problem.model({dict(point)!r})"
        columns = {name: [value] for name, value in point.items()}
        return f"gpverify.robustness(problem, {columns!r})" if model == "ode" else None
    words = ["gpverify", "simulate", _positional(provenance.argument)]
    for name, value in point.items():
        words += ["--at", f"{name}={value!r}".removesuffix(".0")]
    if provenance.formulas:
        words += ["--plot", "trace.png"]
    return shlex.join(words)


def repeat(result: Findings) -> str:
    """The command or line of Python that runs the same search again."""
    provenance, settings = result.provenance, result.provenance.settings
    options = {"method": result.summary.method, "seed": result.summary.seed}
    options |= {key: settings[key] for key in _SEARCH if settings.get(key) is not None}
    unusual = {k: settings[k] for k, usual in _USUAL.items() if settings.get(k, usual) != usual}
    told = settings.get("model", "none") == "none"
    if provenance.argument is None:
        arguments = _keywords(options)
        if unusual:
            arguments += f", execution=gpverify.Execution({_keywords(unusual)})"
        return f"gpverify.{'Verifier' if told else 'verify'}(problem, {arguments})"
    verb = "ask" if settings.get("model") == "none" else "run"
    words = ["gpverify", verb, _positional(provenance.argument), "--out", "repeat"]
    for key, value in (options | unusual).items():
        words += [f"--{key.replace('_', '-')}", str(value)]
    return shlex.join(words)


def _keywords(options: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in options.items())


def _positional(argument: str) -> str:
    return f"./{argument}" if argument.startswith("-") else argument
