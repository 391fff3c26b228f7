"""A problem's parameter space as run.json holds it."""

from dataclasses import asdict

from gpverify.grid import Parameter
from gpverify.io.store.folder import Json
from gpverify.problem import Problem


def describe_space(problem: Problem) -> Json:
    """The entries of a problem's description that state its parameters."""
    axes = problem.grid.parameters.items()
    return {
        "parameters": {
            name: asdict(axis) | {"normal": axis.normal and list(axis.normal)}
            for name, axis in axes
        }
    }


def described_space(description: Json) -> Json:
    """The keywords of `Problem` that `describe_space` recorded."""
    return {
        "parameters": {name: Parameter(**axis) for name, axis in description["parameters"].items()}
    }


def space_changes(before: Json, now: Json) -> list[str]:
    """How the parameter spaces of two descriptions differ."""
    return table_changes(before["parameters"], now["parameters"], "parameter")


def table_changes(old: Json, new: Json, noun: str) -> list[str]:
    """The entries in which two tables of named `noun`s differ, or else their order."""
    differing = [f'the {noun} "{name}"' for name in old | new if old.get(name) != new.get(name)]
    return differing or [f"the order of its {noun}s"] * (list(old) != list(new))
