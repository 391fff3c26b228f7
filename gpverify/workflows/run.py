"""A `Verifier` whose every step is stored, where there is a folder to store it in."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from gpverify import constants
from gpverify.constants import DEFAULT_METHOD
from gpverify.errors import InputError
from gpverify.execution import Execution
from gpverify.io.store.fingerprint import argument_for
from gpverify.io.store.folder import Json, read_json, write_json
from gpverify.io.store.result_files import provenance_of, read_result, write_pictures, write_result
from gpverify.io.store.writer import Store, open_store, scoring_options
from gpverify.problem import Problem
from gpverify.report.protocol import worst
from gpverify.result import Result
from gpverify.samples import Samples
from gpverify.simulation.base import Simulator
from gpverify.summary import Agreement, Trace
from gpverify.verifier import Verifier
from gpverify.workflows.progress import Display

_DEFAULTS: Json = {"method": DEFAULT_METHOD, "seed": 0}
_SEARCH = ("method", "seed", "budget", "initial", "batch", "target_error")
_MAY_CHANGE = ("budget", "target_error")  # these only say when to stop
_TRACES = 5


class Run:
    """One verification, new or resumed.

    Args:
        given: Options of the search and of the scoring by name; `None` where not given.
    """

    def __init__(
        self,
        problem: Problem,
        store: Store | None,
        given: Json,
        device: torch.device,
        display: Display,
        previous: Result | None = None,
    ) -> None:
        self._problem, self._store, self._display = problem, store, display
        options: Json = _DEFAULTS | scoring_options(Execution()) | self._resumed_options()
        options |= {key: value for key, value in given.items() if value is not None}
        self.verifier = verifier_for(problem, options, device, previous)
        self.options = {key: options.get(key) for key in _SEARCH} | options
        self.options |= self.verifier.search._asdict() | {"seed": int(options["seed"])}
        if self.options["target_error"] is not None:
            self.options["target_error"] = float(self.options["target_error"])
        self._state: Json | None = None
        self._added = False
        if store is not None and store.earlier:
            store.require_options({k: v for k, v in self.options.items() if k not in _MAY_CHANGE})
            if self.options["budget"] < store.options["budget"]:
                raise InputError(
                    f"{store.folder.path} has a budget of {store.options['budget']:,}, which can "
                    "only grow: raise --budget, leave it out, or give another --out"
                )
            self._state = read_json(store.folder.state)
            self.verifier.restore(self._state, store.log.read(device))

    def _resumed_options(self) -> Json:
        if self._store is None or not self._store.earlier:
            return {}
        options = dict(self._store.options)
        before, now = self._store.earlier["problem"]["search"], self._store.description["search"]
        for key, value in now.items():
            if value in (None, before[key], options[key]):
                continue
            if key == "budget" and value > options[key]:
                options[key] = value
            else:
                self._display.notify(
                    f"The problem's {key} is now {value:,}, but the run keeps {options[key]:,}."
                )
        return options

    def begin(self) -> None:
        """Start writing, now that the input has been checked."""
        if self._store is not None:
            self._store.begin(self.options)

    @property
    def pending(self) -> Tensor:
        """The points `(q, d)` that were asked for and are not told. Draws no new batch."""
        return self.verifier.pending

    def ask(self) -> Tensor:
        """The pending points `(q, d)`, stored before any of them is simulated."""
        points = self.verifier.ask()
        if self._store is not None and (state := self.verifier.state()) != self._state:
            write_json(self._store.folder.state, state)
            self._state = state
        return points

    def record(self, samples: Samples) -> None:
        """Store finished simulations, and only then learn from them."""
        if self._store is not None:
            self._store.log.append(samples)
            if not self._added:
                if self._store.folder.audit.exists():
                    self._display.note("The map changes, so its audit lapses: audit it again.")
                self._store.folder.drop_derived_files()
                self._added = True
        self.verifier.record(samples)

    def stored_result(self, full_map: bool | None = None) -> Result | None:
        """The result in the folder, if this very run has been finished before."""
        if self._store is None or not self._store.earlier:
            return None
        folder = self._store.folder
        result = read_result(folder, self._problem.grid, self.verifier.samples)
        if result is None:
            return None
        if result.map is None and (full_map or result.grid.size <= constants.MAX_MAP_POINTS):
            return None
        if any(result.provenance.settings.get(key) != self.options[key] for key in _MAY_CHANGE):
            return None
        self.begin()
        if not (folder.report.exists() and folder.picture.exists()):
            write_pictures(folder, result)
        return self._with_warnings(result)

    def finish(
        self,
        simulator: Simulator | None = None,
        agreement: Agreement | None = None,
        full_map: bool | None = None,
    ) -> Result:
        """Make the map and the result, and write them with the report."""
        store, display = self._store, self._display
        display.progress("Mapping")
        result = self.verifier.result(
            map_path=store.folder.map if store else None,
            full_map=full_map,
            progress=display.progress,
            spread=simulator.spread if simulator else map,
        )
        traces = _worst_traces(result, simulator) if simulator else ()
        provenance = provenance_of(
            self._problem,
            store.description["argument"] if store else argument_for(self._problem),
            self.options | (simulator.settings() if simulator else {"model": "none"}),
            self.verifier.device,
        )
        provenance = replace(provenance, agreement=agreement)
        result = self._with_warnings(replace(result, traces=traces, provenance=provenance))
        if store is not None:
            display.progress("Writing the report")
            result = write_result(store.folder, result)
        return result

    def _with_warnings(self, result: Result) -> Result:
        warnings = tuple(dict.fromkeys([*result.summary.warnings, *self._display.warnings]))
        return replace(result, summary=replace(result.summary, warnings=warnings))


@contextmanager
def open_run(
    problem: Problem,
    out: Path | str | None,
    given: Json,
    device: torch.device,
    display: Display,
    previous: Result | None = None,
) -> Iterator[Run]:
    """A run in the locked folder `out`, or in memory."""
    opening = nullcontext() if out is None else open_store(out, "run", problem, display.notify)
    with opening as store:
        yield Run(problem, store, given, device, display, previous)


def verifier_for(
    problem: Problem, options: Json, device: torch.device, previous: Result | None = None
) -> Verifier:
    """A fresh verifier with the search's part of `options`."""
    search = {key: options[key] for key in _SEARCH if key in options}
    return Verifier(problem, device=device, previous=previous, **search)


def _worst_traces(result: Result, simulator: Simulator) -> tuple[Trace, ...]:
    rows = [list(example.point.values()) for _, example in worst(result, _TRACES)]
    return tuple(simulator.kept_traces(result.samples.points.new_tensor(rows))) if rows else ()
