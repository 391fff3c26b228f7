"""Measure certificates, and print the tables of docs/certificates.md."""

import argparse
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.certificates.commands import growth, race
from benchmarks.certificates.trials import SPACES, trials

EXAMPLES = ("pendulum", "mrac", "mrac-temporal", "autopilot")


def main() -> None:
    """Run the part that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.certificates", description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    part = parts.add_parser("trials", help="how often a certificate is false")
    part.add_argument("--count", type=int, default=200, help="trials in each space")
    part.add_argument("--spaces", nargs="+", choices=SPACES, default=list(SPACES))
    part = parts.add_parser("race", help="error against wall time; needs a quiet machine")
    part.add_argument("--examples", nargs="+", choices=EXAMPLES, default=EXAMPLES)
    part = parts.add_parser("growth", help="time and memory against the simulations")
    part.add_argument("--sizes", nargs="+", type=int, default=[10**5, 10**6, 10**7])
    part.add_argument("--spaces", nargs="+", choices=SPACES, default=list(SPACES))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.part == "trials":
            _table(
                "parameters | target | trials | false | most simulations",
                (_trial_row(space, options.count) for space in options.spaces),
            )
        elif options.part == "race":
            _table(
                "example | method | simulations | seconds | CPU seconds | wrong labels | "
                "certified at most | error of the share",
                (row for name in options.examples for row in race(name, Path(scratch, name))),
            )
        else:
            _table(
                "parameters | simulations | seconds | CPU seconds | memory, GB | log, MB | bound",
                growth(Path(scratch), options.sizes, options.spaces),
            )


def _trial_row(space: str, count: int) -> tuple[object, ...]:
    found = list(trials(space, count))
    most = max(outcome.simulations for outcome in found)
    return space, found[0].target, count, sum(outcome.false for outcome in found), f"{most:,}"


def _table(header: str, rows: Iterable[tuple[object, ...]]) -> None:
    print(f"| {header} |\n{'|---' * (header.count('|') + 1)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
