"""Opening a folder for writing: what may be resumed there, and what is refused."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from gpverify import __version__
from gpverify.caveat import Caveat, Code
from gpverify.data.samples import Samples
from gpverify.errors import InputError
from gpverify.execution import Notify
from gpverify.guarantees.state import GuaranteeState
from gpverify.problem import Problem
from gpverify.result import Result
from gpverify.simulation.file_watch import FileWatch
from gpverify.space.grid import Grid
from gpverify.store.fingerprint.comparison import only_clocks_differ
from gpverify.store.fingerprint.description import changes, describe, unsure_changes
from gpverify.store.fingerprint.inputs import InputWatch, reuse_doubts
from gpverify.store.fingerprint.space import labels_of
from gpverify.store.folder import BINARY_LOG, FORMAT, JSON_LOG, Json, RunFolder, write_json
from gpverify.store.logs.opening import log_of, new_log, open_log
from gpverify.store.logs.sample_log import SampleLog
from gpverify.store.options import begun_work
from gpverify.store.run_result import read_result, write_result
from gpverify.store.sweep_result import read_sweep, write_sweep


class Store:
    """A locked folder. Nothing in it changes until `begin`.

    Args:
        description: Of the problem at hand; `None` for work that has no model, and takes the
            stored one.

    Attributes:
        description: The problem as run.json holds it.
        earlier: The run.json of the work that is being resumed; empty for a fresh start.
        options: The options in `earlier`.
        unchecked_values: Those of the model that may have changed, where only simulating again can
            tell whether that matters. The stored record of the model stands until `confirm`.
        failed_before: How many simulations an attempt at this same problem ran without a verdict.
    """

    def __init__(
        self, folder: RunFolder, kind: str, description: Json | None, notify: Notify
    ) -> None:
        self.folder, self._kind, self._notify = folder, kind, notify
        self.description = description or folder.read_manifest()["problem"]
        self.earlier = begun_work(folder)
        self.options: Json = self.earlier.get("options", {})
        self._manifest = self.earlier
        self.failed_before = 0 if self.earlier else _failed_attempt(folder, self.description)
        self.unchecked_values: list[str] = []
        self._noted: list[Caveat] = []
        self._writing = False
        if self.earlier:
            if self.earlier["kind"] != kind:
                raise InputError(
                    f"{folder.path} holds a {self.earlier['kind']}: give the {kind} another --out"
                )
            if description is not None:
                self._compare(self.earlier["problem"], description)
            self.log = open_log(folder, self.earlier)
        else:
            self.log = new_log(folder, kind, self.description)

    def _compare(self, before: Json, now: Json) -> None:
        if changed := changes(before, now):
            raise self.refusal(changed)
        for doubt in reuse_doubts(before["model"], now["model"]):
            self.note(Caveat(Code.MODEL_MAY_HAVE_CHANGED, doubt))
        self.unchecked_values = unsure_changes(before, now)

    def refusal(self, changed: Sequence[str], evidence: str = "") -> InputError:
        """The error for a problem in which the `changed` things are not those that were stored."""
        return InputError(
            f"{self.description['name']} is not the problem that was simulated in "
            f"{self.folder.path}. Changed: {some_of(changed)}. {evidence}Undo that, or start again "
            "with another --out or by deleting the folder"
        )

    @property
    def only_clocks_differ(self) -> bool:
        """Whether each of the `unchecked_values` is a clock's reading."""
        return only_clocks_differ(self.earlier["problem"]["model"], self.description["model"])

    def reused_despite(self, outcome: str) -> Caveat:
        """The caveat that names the `unchecked_values`, with the `outcome` of checking them."""
        return Caveat(
            Code.TIME_STAMP_CHANGED if self.only_clocks_differ else Code.MODEL_MAY_HAVE_CHANGED,
            "The stored simulations are reused, although this may have changed: "
            f"{some_of(self.unchecked_values)}. {outcome}. If it bears on the results anywhere, "
            "use another folder.",
        )

    def confirm(self, caveat: Caveat) -> None:
        """Take the model for the stored one despite `unchecked_values`, with `caveat` on that."""
        self.note(caveat)
        self._keep_noted()
        self.unchecked_values = []

    def require_options(self, options: Json) -> None:
        """Refuse `options` that differ from those of the work being resumed."""
        for key, value in options.items():
            if self.earlier and value != self.options[key]:
                raise InputError(
                    f"{self.folder.path} was begun with {key} {self.options[key]}, not {value}: "
                    f"leave --{key} out to go on, or give another --out"
                )

    def begin(self, options: Json) -> None:
        """Write run.json and make the log ready for appending."""
        if not self.earlier:
            self.folder.drop_derived_files()
            self.folder.state.unlink(missing_ok=True)
            self.log.clear()
            for name in (JSON_LOG, BINARY_LOG):  # the work before may have had the other log
                (self.folder.path / name).unlink(missing_ok=True)
            (self.folder.bulk / BINARY_LOG).unlink(missing_ok=True)
        elif labels_of(self.earlier["problem"]) != labels_of(self.description):
            for outdated in (self.folder.picture, self.folder.report):
                outdated.unlink(missing_ok=True)
        doubted = {"model": self.earlier["problem"]["model"]} if self.unchecked_values else {}
        self._write(
            format=FORMAT,
            kind=self._kind,
            gpverify=__version__,
            problem=self.description | doubted,
            options=options,
            caveats=[asdict(caveat) for caveat in self.caveats],
        )
        self._writing = True
        self.log.recover(self._notify)

    def save(self, result: Result) -> Result:
        """Store `result` with its pictures, and return it with any audit that still holds."""
        if self._kind == "run":
            return write_result(self.folder, result, self.log.counts.logged)
        write_sweep(self.folder, result, self.log.counts.logged)
        return result

    def load(self, grid: Grid, samples: Samples | None = None) -> Result | None:
        """The stored result, if the work is finished. Raises `DamagedFileError`.

        Args:
            samples: Those of a run's search, each point once, on the result's device.
        """
        if not self.earlier:
            return None
        if samples is None:
            return read_sweep(self.folder, self._manifest | {"problem": self.description})
        return read_result(self.folder, grid, samples, self.log.counts.logged)

    def mark_asked(self) -> None:
        """Note that points were handed out, so that the run stands even before any is told."""
        self._write(asked=True)

    @contextmanager
    def watching(
        self, problem: Problem, files: FileWatch, log: SampleLog | None = None
    ) -> Iterator[None]:
        """While the model simulates, add the `files` that it opens to run.json.

        They are stored before the simulations that depend on them go into `log`, which defaults
        to the folder's own.
        """
        watch = InputWatch(problem, self.description["model"], self.folder.path, self.note)

        def keep(model: Json) -> None:
            if self._manifest and not self.unchecked_values:  # else no work may have begun
                self._keep_noted()  # before the record that they are about is replaced
                self._write(problem=self._manifest["problem"] | {"model": model})

        (self.log if log is None else log).before_append = lambda: keep(watch.update(files))
        try:
            yield
        finally:
            keep(watch.finish(files))

    @property
    def asked(self) -> bool:
        """Whether points were handed out to be simulated elsewhere."""
        return bool(self._manifest.get("asked"))

    @property
    def retry_from(self) -> int | None:
        """The row of the log from which on errors are to be simulated again, if any are."""
        return self._manifest.get("retry_from")

    def mark_retry(self, row: int | None) -> None:
        """Set `retry_from`."""
        if row != self.retry_from:
            self._write(retry_from=row)

    @property
    def guarantees(self) -> GuaranteeState:
        """How far the run's certificate and estimate have come."""
        return GuaranteeState.from_json(self._manifest.get("bulk", {}))

    def keep_guarantees(self, state: GuaranteeState) -> None:
        """Set `guarantees`. They are in run.json, as the risk that is spent cannot be rebuilt."""
        self._write(bulk=state.to_json())

    @property
    def caveats(self) -> list[Caveat]:
        """Those on the simulations, which were noted in this process or in an earlier one."""
        return list(dict.fromkeys([*stored_caveats(self._manifest), *self._noted]))

    def note(self, caveat: Caveat) -> None:
        """Show a caveat on the simulations. It is stored with them, and so outlives a crash."""
        if caveat not in self._noted:
            self._notify(caveat)
            self._noted.append(caveat)
            if self._writing:
                self._keep_noted()

    def _keep_noted(self) -> None:
        self._write(caveats=[asdict(caveat) for caveat in self.caveats])

    def _write(self, **entries: object) -> None:
        if (manifest := self._manifest | entries) != self._manifest:
            write_json(self.folder.manifest, manifest)
            self._manifest = manifest


@contextmanager
def open_store(out: Path | str, kind: str, problem: Problem, notify: Notify) -> Iterator[Store]:
    """Lock `out` for a "run" or a "sweep" of `problem`."""
    folder = RunFolder(out)
    with folder.locked():
        earlier = begun_work(folder).get("problem")
        yield Store(folder, kind, describe(problem, folder.path, earlier), notify)


def stored_caveats(manifest: Json) -> list[Caveat]:
    """The caveats on the simulations that run.json holds."""
    return [Caveat.from_json(caveat) for caveat in manifest.get("caveats", ())]


def some_of(phrases: Sequence[str]) -> str:
    """The first few of `phrases`, for a sentence."""
    return "; ".join(phrases[:4]) + ("; and more" if phrases[4:] else "")


def _failed_attempt(folder: RunFolder, description: Json) -> int:
    manifest = folder.find_manifest()
    if manifest is None or changes(manifest["problem"], description):
        return 0
    return log_of(folder, manifest).counts.rows
