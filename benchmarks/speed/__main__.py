"""Time each stage beside its peers, and write the tables of docs/speed.md."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.tables import markdown, write_into
from gpverify.errors import InputError
from gpverify.execution import resolve_device

STAGES = (
    "simulation",
    "arithmetic",
    "cuda_build",
    "monitor",
    "dpp",
    "mapping",
    "whole_run",
    "workers",
    "grids",
    "growth",
    "budget",
    "methods",
)
_ROOT = Path(__file__).resolve().parents[2]
_RESULTS = _ROOT / "benchmarks" / "results" / "speed"


def command_line() -> argparse.ArgumentParser:
    """The options."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--quick", action="store_true", help="small sizes, only printed")
    parser.add_argument(
        "--only", nargs="+", choices=STAGES, default=STAGES, metavar="STAGE", help=", ".join(STAGES)
    )
    return parser


def main() -> int:
    """The exit status is 1 if a stage failed."""
    parser = command_line()
    options = parser.parse_args()
    try:
        device = str(resolve_device(options.device))
    except InputError as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if options.quick else _RESULTS
        folder.mkdir(parents=True, exist_ok=True)
        files = [folder / f"{stage}.json" for stage in options.only]
        for file in files:
            _measure(file, device, options.quick)
            if not options.quick:  # after each stage, so that an interrupted run keeps its work
                everything = [folder / f"{stage}.json" for stage in STAGES]
                write_into(_ROOT / "docs" / "speed.md", markdown(everything))
        print(markdown(files))
        return int(not all(file.exists() for file in files))


def _measure(file: Path, device: str, quick: bool) -> None:
    """Run the stage that `file` is named for, in a new process with its own peak memory."""
    arguments = [file.stem, device, "quick" if quick else "full", str(file)]
    command, start = (
        [sys.executable, "-m", "benchmarks.speed.run_stage", *arguments],
        time.monotonic(),
    )
    failed = subprocess.run(command, cwd=_ROOT, stdout=sys.stderr, check=False).returncode
    if failed:  # its old rows no longer describe the code
        file.unlink(missing_ok=True)
    outcome = "failed" if failed else "done"
    print(f"{file.stem}: {outcome} after {time.monotonic() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
