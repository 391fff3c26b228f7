"""Opening a folder for writing: what may be resumed there, and what is refused."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpverify import __version__
from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.io.store.fingerprint import changes, describe
from gpverify.io.store.folder import BINARY_LOG, FORMAT, JSON_LOG, Json, RunFolder, write_json
from gpverify.io.store.logs import log_of, new_log, open_log
from gpverify.io.store.model.inputs import InputWatch, reuse_doubts
from gpverify.io.store.sample_log import SampleLog
from gpverify.io.store.space_description import labels_of
from gpverify.problem import Problem
from gpverify.simulation.file_watch import FileWatch

# Options of the simulator that change scores, and so hold for a whole run.
_SCORING = ("precision", "monitor")


class Store:
    """A locked folder. Nothing in it changes until `begin`.

    Attributes:
        description: The problem as run.json holds it.
        earlier: The run.json of the work that is being resumed; empty for a fresh start.
        options: The options in `earlier`.
        failed_before: How many simulations an attempt at this same problem ran without a verdict.
    """

    def __init__(self, folder: RunFolder, kind: str, description: Json, notify: Notify) -> None:
        self.folder, self.description = folder, description
        self._kind, self._notify = kind, notify
        self.earlier = _begun(folder)
        self.options: Json = self.earlier.get("options", {})
        self._manifest = self.earlier
        self.failed_before = 0 if self.earlier else _failed_attempt(folder, description)
        if self.earlier:
            if self.earlier["kind"] != kind:
                raise InputError(
                    f"{folder.path} holds a {self.earlier['kind']}: give the {kind} another --out"
                )
            require_same_problem(folder, self.earlier["problem"], description)
            for doubt in reuse_doubts(self.earlier["problem"]["model"], description["model"]):
                notify(doubt)
            self.log = open_log(folder, self.earlier)
        else:
            self.log = new_log(folder, kind, description)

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
        self._write(
            format=FORMAT,
            kind=self._kind,
            gpverify=__version__,
            problem=self.description,
            options=options,
        )
        self.log.recover(self._notify)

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
        watch = InputWatch(problem, self.description["model"], self.folder.path, self._notify)

        def keep(model: Json) -> None:
            if self._manifest:  # else the work has not begun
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
    def bulk(self) -> Json:
        """The record of the run's certificate and estimate; empty if it has neither."""
        return dict(self._manifest.get("bulk", {}))

    def keep_bulk(self, record: Json) -> None:
        """Set `bulk`. It is in run.json as the risk that tests have spent cannot be rebuilt."""
        self._write(bulk=record)

    @property
    def warnings(self) -> list[str]:
        """What the simulator has warned of, in this process or in an earlier one."""
        return list(self._manifest.get("warnings", ()))

    def keep_warnings(self, warnings: Iterable[str]) -> None:
        """Add to `warnings`. They concern the stored simulations, and so must outlive a crash."""
        if (merged := list(dict.fromkeys([*self.warnings, *warnings]))) != self.warnings:
            self._write(warnings=merged)

    def _write(self, **entries: object) -> None:
        if (manifest := self._manifest | entries) != self._manifest:
            write_json(self.folder.manifest, manifest)
            self._manifest = manifest


@contextmanager
def open_store(out: Path | str, kind: str, problem: Problem, notify: Notify) -> Iterator[Store]:
    """Lock `out` for a "run" or a "sweep" of `problem`."""
    folder = RunFolder(out)
    with folder.locked():
        earlier = _begun(folder).get("problem")
        yield Store(folder, kind, describe(problem, folder.path, earlier), notify)


def require_same_problem(folder: RunFolder, before: Json, now: Json) -> None:
    """Refuse to put simulations of the problem described `now` with those of `before`."""
    if found := changes(before, now):
        listed = "; ".join(found[:4]) + ("; and more" if found[4:] else "")
        raise InputError(
            f"{now['name']} is not the problem that was simulated in {folder.path}. Changed: "
            f"{listed}. Undo that, or start again with another --out or by deleting the folder"
        )


def scoring_options(execution: Execution) -> Json:
    """The part of `execution` that run.json holds."""
    return {key: getattr(execution, key) for key in _SCORING}


def execution_for(
    out: Path | str | None,
    fused: bool | None = None,
    monitor: str | None = None,
    precision: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> Execution:
    """An `Execution` whose monitor and precision default to those of the work in `out`."""
    stored = _begun(RunFolder(out)).get("options", {}) if out is not None else {}
    usual = scoring_options(Execution()) | stored
    return Execution(
        fused=fused,
        monitor=monitor or usual["monitor"],
        precision=precision or usual["precision"],
        workers=workers,
        cluster=cluster,
        timeout=timeout,
    )


def _begun(folder: RunFolder) -> Json:
    """run.json, unless the folder holds nothing worth keeping: then any command starts afresh."""
    manifest = folder.find_manifest()
    if manifest is None:
        return {}
    if manifest.get("asked") or folder.result.exists():
        return manifest
    log = log_of(folder, manifest)
    # A table that is longer than its log may hold the verdicts that the log has lost.
    return manifest if log.has_verdict() or log.table.count_rows() > log.counts.rows else {}


def _failed_attempt(folder: RunFolder, description: Json) -> int:
    manifest = folder.find_manifest()
    if manifest is None or changes(manifest["problem"], description):
        return 0
    return log_of(folder, manifest).counts.rows
