"""Store a run in the current format: `python tests/workflows/stored/make.py`.

Do this when the format's version goes up. The folders of released formats stay as they are,
because every later release must open them.
"""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from gpverify import load_problem, verify
from gpverify.store.folder import FORMAT, RunFolder, write_json
from gpverify.store.logs.opening import bulk_log
from gpverify.workflows.audit import audit


def main():
    here = Path(__file__).resolve().parent
    store(here, audited=10, certify=0.03, estimate=200)
    store(here / "corrected", certify=0.01, certify_budget=1500)


def store(here, audited=0, **options):
    os.chdir(here)
    folder = RunFolder(f"format-{FORMAT}")
    shutil.rmtree(folder.path, ignore_errors=True)
    verify("problem.toml", out=folder.path, device="cpu", **options)
    if audited:
        audit(folder.path, audited, device="cpu")
    # The pictures are large, and the paths would be those of this checkout.
    for path in (folder.report, folder.picture, folder.path / ".lock"):
        path.unlink(missing_ok=True)
    manifest = folder.read_manifest()
    del manifest["problem"]["paths"][1:]
    write_json(folder.manifest, manifest)
    for path in folder.path.rglob("*.json*"):
        path.write_text(path.read_text().replace(f"{here}{os.sep}", ""))
    shorten_paths(folder, here)


def shorten_paths(folder, here):
    """In the messages of the bulk log, whose blocks have lengths and checksums."""
    grid = load_problem("problem.toml").grid
    log = bulk_log(folder, grid)
    pieces = list(log.pieces())
    log.path.unlink()
    log = bulk_log(folder, grid)
    for piece in pieces:
        messages = tuple(text.replace(f"{here}{os.sep}", "") for text in piece.messages)
        log.append(replace(piece, messages=messages))


if __name__ == "__main__":
    main()
