"""Packs a Python function for other processes. Imports no torch, as they import it too."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gpverify.errors import InputError
from gpverify.simulation.blackbox.function_call import Call
from gpverify.simulation.parallel.job_bundle import JobBundle, WorkerSlot, as_is, pack
from gpverify.space.arguments import Arguments


def pack_function(
    function: Callable[..., Any],
    arguments: Arguments,
    duration: float | None,
    files: Sequence[Path],
) -> JobBundle:
    """The job that calls `function` on the `arguments` of a point.

    It travels with the globals that it uses. Where one of those cannot be pickled, such as a
    loaded C library, and it came from a problem file, each process runs its file afresh.
    """
    try:
        return pack(partial(as_is, Call(function, arguments, duration)), files=files)
    except InputError:
        namespace = getattr(function, "__globals__", {})
        modules = namespace.get("__local_modules__")  # set by the loader of model files
        name = next((key for key, value in namespace.items() if value is function), None)
        if modules is None or name is None:
            raise
        module = namespace["__name__"].partition(".")[2]
        return pack(partial(_afresh, modules, module, name, arguments, duration), files=files)


def _afresh(
    modules: Any,
    module: str,
    name: str,
    arguments: Arguments,
    duration: float | None,
    slot: WorkerSlot,
) -> Call:
    return Call(getattr(modules.load(module), name), arguments, duration)
