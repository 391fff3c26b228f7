"""Failure probabilities against known values: `python -m benchmarks.reliability`.

It goes on where it stopped.
"""

import argparse
import json
import math
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from benchmarks.accuracy.records import Records, read_records
from benchmarks.pages import fill_in, markdown_table
from benchmarks.reliability.problems import CASES, HELD_BACK, Case
from gpverify import Verifier
from gpverify.execution import resolve_device
from gpverify.guarantees.estimate import estimate_failure
from gpverify.numerics import stream

HOME = Path(__file__).parents[1]
SIMULATIONS = 10_000
_FIRST_SEED = 100  # lower seeds shaped the estimator
_ESTIMATES = 4  # on each search's map, since a search costs more than an estimate

Finding = dict[str, Any]


def command_line() -> argparse.ArgumentParser:
    """The options."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=3, help="searches of each problem")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--records", type=Path, default=HOME / "results" / "reliability.jsonl")
    parser.add_argument("--publish", action="store_true", help="rewrite docs/accuracy.md's table")
    return parser


def trial(case: Case, seed: int, device: torch.device) -> dict[str, list[Finding]]:
    """One search, the estimates on its map, and as many runs of the peer with the same total."""
    from benchmarks.reliability.peer import subset_simulation

    def simulate(points: Tensor) -> Tensor:
        return torch.from_numpy(case.limit_state(points.cpu().numpy()))

    def finding(found: Any) -> Finding:
        value, interval = found.failure_probability, found.failure_interval
        return {"value": value, "interval": interval, "warned": bool(found.warnings)}

    problem = case.problem
    verifier = Verifier(problem, seed=seed, device=device)
    while len(points := verifier.ask()):
        verifier.tell(points, simulate(points))
    result = verifier.result(full_map=False)
    streams = [stream(seed, "estimate", repeat, device) for repeat in range(_ESTIMATES)]
    estimates = [
        estimate_failure(problem.grid, result.surrogate, SIMULATIONS, simulate, s) for s in streams
    ]
    peer_seeds = range(_ESTIMATES * seed, _ESTIMATES * (seed + 1))
    return {
        "map": [finding(result)],
        "estimate": list(map(finding, estimates)),
        "subset": [subset_simulation(case, SIMULATIONS + case.budget, s) for s in peer_seeds],
    }


def table(records: Records) -> str:
    """Each method's misses and coverage, a problem a row."""
    rows = []
    for name, case in CASES.items():
        row = [
            name + " *" * (name in HELD_BACK),
            len(case.parameters),
            f"{case.reference:.2e}",
            case.budget,
        ]
        for method in ("map", "estimate", "subset"):
            found = [one for run in records[name]["all"].values() for one in run[method]]
            row += _judged(found, case.reference, worst=method == "estimate")
        rows.append(row)
    header = ["problem", "parameters", "reference", "budget", "map: miss, %", "covered"]
    header += [
        "`--estimate`: miss, %",
        "worst, %",
        "covered",
        "subset simulation: miss, %",
        "covered",
    ]
    return markdown_table(header, rows)


def _judged(found: list[Finding], reference: float, *, worst: bool) -> Iterable[object]:
    misses = [100 * abs(one["value"] / reference - 1) for one in found]
    covers = [one["interval"][0] <= reference <= one["interval"][1] for one in found]
    warned = sum(one.get("warned", False) and not c for one, c in zip(found, covers, strict=True))
    yield f"{math.sqrt(fmean(miss**2 for miss in misses)):.1f}"
    if worst:
        yield f"{max(misses):.1f}"
    yield f"{sum(covers)} of {len(found)}" + f", {warned} warned" * bool(warned)


def main() -> None:
    """Run the trials that are not recorded yet, then write the table if asked."""
    options = command_line().parse_args()
    for seed in range(_FIRST_SEED, _FIRST_SEED + options.runs):
        for name in options.problems:
            if seed not in read_records(options.records)[name]["all"]:
                record = {"problem": name, "method": "all", "seed": seed}
                record |= trial(CASES[name], seed, resolve_device(options.device))
                with options.records.open("a") as file:
                    file.write(json.dumps(record) + "\n")
                print(f"{name} seed {seed}", flush=True)
    if options.publish:
        fill_in(
            HOME.parent / "docs" / "accuracy.md",
            "reliability",
            table(read_records(options.records)),
        )


if __name__ == "__main__":
    main()
