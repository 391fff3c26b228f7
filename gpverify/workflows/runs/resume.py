"""A run's options and its `Verifier`, as they follow from what is given and what is stored."""

from collections.abc import Callable
from contextlib import suppress

import torch

from gpverify.caveat import Caveat, Code
from gpverify.constants import DEFAULT_METHOD
from gpverify.data.samples import Samples
from gpverify.errors import DamagedFileError, InputError
from gpverify.execution import Execution, Notify
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.store.folder import Json, RunFolder, read_json, reading
from gpverify.store.options import scoring_options
from gpverify.store.writer import Store
from gpverify.verifier import Verifier

MAY_CHANGE = ("budget", "target_error")  # these only say when to stop

_DEFAULTS: Json = {"method": DEFAULT_METHOD, "seed": 0}
_SEARCH = ("method", "seed", "budget", "initial", "batch", "target_error")
# Who spends this many times the search's budget afterwards has a cheap model. The search's time
# then goes into fitting GPs, once a batch. Unlike a timing, this rule is the same on any machine.
_DWARFED, _FEW_BATCHES = 10, 4


def run_options(
    problem: Problem, store: Store | None, given: Json, notify: Notify, following: int = 0
) -> Json:
    """Every option by name: as `given` unless `None` there, else as stored, else by default.

    Args:
        following: The simulations that a certificate will take after the search.
    """
    resumed = _stored_options(store, notify) if store is not None and store.earlier else {}
    options: Json = _DEFAULTS | scoring_options(Execution()) | resumed
    options |= {key: value for key, value in given.items() if value is not None}
    search = verifier_for(problem, options, torch.device("cpu")).search  # which checks them
    if not resumed and given.get("batch") is None and following >= _DWARFED * search.budget:
        batch = -(-(search.budget - search.initial) // _FEW_BATCHES)
        search = search._replace(batch=max(search.batch, batch))
    options = {key: options.get(key) for key in _SEARCH} | options
    options |= search._asdict() | {"seed": int(options["seed"])}
    if options["target_error"] is not None:
        options["target_error"] = float(options["target_error"])
    if store is not None and store.earlier:
        store.require_options({k: v for k, v in options.items() if k not in MAY_CHANGE})
        if options["budget"] < store.options["budget"]:
            raise InputError(
                f"{store.folder.path} has a budget of {store.options['budget']:,}, which can "
                "only grow: raise --budget, leave it out, or give another --out"
            )
    return options


def verifier_for(
    problem: Problem, options: Json, device: str | torch.device, previous: Result | None = None
) -> Verifier:
    """A fresh verifier with the search's part of `options`."""
    search = {key: options[key] for key in _SEARCH if key in options}
    return Verifier(problem, device=device, previous=previous, **search)


def read_state(folder: RunFolder) -> Json | None:
    """state.json, or `None` if it is missing or unreadable."""
    with suppress(DamagedFileError):
        return read_json(folder.state)
    return None


def restored(
    fresh: Callable[[], Verifier], folder: RunFolder, state: Json | None, samples: Samples
) -> tuple[Verifier, bool]:
    """A verifier that knows the log's `samples`, and whether its `state` had to be rebuilt."""
    if state is not None:
        verifier = fresh()
        with suppress(DamagedFileError), reading(folder.state):
            verifier.restore(state, samples)
            return verifier, False
    verifier = fresh()
    verifier.replay(samples)
    return verifier, True


def _stored_options(store: Store, notify: Notify) -> Json:
    options = dict(store.options)
    before, now = store.earlier["problem"]["search"], store.description["search"]
    for key, value in now.items():
        if value in (None, before[key], options[key]):
            continue
        if key == "budget" and value > options[key]:
            options[key] = value
        else:
            notify(
                Caveat(
                    Code.OPTION_IGNORED,
                    f"The problem's {key} is now {value:,}, but the run keeps {options[key]:,}.",
                )
            )
    return options
