"""Store a run in the current format: `python tests/workflows/stored/make.py`.

Do this when the format's version goes up. The folders of released formats stay as they are,
because every later release must open them.
"""

import os
import shutil
from pathlib import Path

from gpverify import verify
from gpverify.io.store.folder import FORMAT, RunFolder, write_json
from gpverify.workflows.audit import audit


def main():
    here = Path(__file__).resolve().parent
    os.chdir(here)
    folder = RunFolder(f"format-{FORMAT}")
    shutil.rmtree(folder.path, ignore_errors=True)
    verify("problem.toml", out=folder.path, device="cpu", certify=0.03, estimate=200)
    audit(folder.path, 10, device="cpu")
    # The pictures are large, and the paths would be those of this checkout.
    for path in (folder.report, folder.picture, folder.path / ".lock"):
        path.unlink(missing_ok=True)
    manifest = folder.read_manifest()
    del manifest["problem"]["paths"][1:]
    write_json(folder.manifest, manifest)
    for path in folder.path.rglob("*.json*"):
        path.write_text(path.read_text().replace(f"{here}{os.sep}", ""))


if __name__ == "__main__":
    main()
