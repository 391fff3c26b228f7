"""Opening a folder for writing: what may be resumed there, and what is refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpverify import __version__
from gpverify.errors import InputError
from gpverify.execution import Execution, Notify
from gpverify.io.store.fingerprint import changes, describe
from gpverify.io.store.folder import FORMAT, Json, RunFolder, write_json
from gpverify.io.store.sample_log import SampleLog
from gpverify.problem import Problem

# Options of the simulator that change scores, and so hold for a whole run.
_SCORING = ("precision", "monitor")
_SWEEP_SYNC = 0.5  # seconds: a sweep's simulations may be far quicker than an fsync


class Store:
    """A locked folder. Nothing in it changes until `begin`.

    Attributes:
        description: The problem as run.json holds it.
        earlier: The run.json of the work that is being resumed; empty for a fresh start.
        options: The options in `earlier`.
    """

    def __init__(self, folder: RunFolder, kind: str, description: Json, notify: Notify) -> None:
        self.folder, self.description = folder, description
        self._kind, self._notify = kind, notify
        self.earlier = _begun(folder)
        self.options: Json = self.earlier.get("options", {})
        self._manifest = self.earlier
        sync_every = _SWEEP_SYNC if kind == "sweep" else 0.0
        self.log = SampleLog(folder.path, description["parameters"], sync_every=sync_every)
        if self.earlier:
            if self.earlier["kind"] != kind:
                raise InputError(
                    f"{folder.path} holds a {self.earlier['kind']}: give the {kind} another --out"
                )
            require_same_problem(folder, self.earlier["problem"], description)
            self.log.require_journal()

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

    def _write(self, **entries: object) -> None:
        if (manifest := self._manifest | entries) != self._manifest:
            write_json(self.folder.manifest, manifest)
            self._manifest = manifest


@contextmanager
def open_store(out: Path | str, kind: str, problem: Problem, notify: Notify) -> Iterator[Store]:
    """Lock `out` for a "run" or a "sweep" of `problem`."""
    folder = RunFolder(out)
    with folder.locked():
        yield Store(folder, kind, describe(problem, folder.path), notify)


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
    log = SampleLog(folder.path, manifest["problem"]["parameters"])
    return manifest if manifest.get("asked") or folder.result.exists() or log.has_verdict() else {}
