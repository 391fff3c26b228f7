"""The accuracy study: `python -m benchmarks.accuracy`. It goes on where it stopped."""

import argparse
import json
from pathlib import Path

import torch

from benchmarks.accuracy.ablation import VARIANTS
from benchmarks.accuracy.held_out import HELD_OUT
from benchmarks.accuracy.problems import OUTSIDE, PAPER, case
from benchmarks.accuracy.records import read_records
from benchmarks.accuracy.trial import FIXED, run_trial
from benchmarks.accuracy.truth import Truth
from gpverify.constants import METHODS
from gpverify.execution import resolve_device

HOME = Path(__file__).parents[1]
# Lower seeds than these shaped the default method.
_FIRST_SEEDS = {"mrac": 200, "autopilot": 200, "newton": 400}
_USUAL_FIRST_SEED = 300
_FIRST_TUNING_SEED = 1000  # the ablation decides what the method keeps, so it is tuning


def methods_for(name: str) -> list[str]:
    """Every method on the paper's problems, the main rivals on the others, and the ablation."""
    methods = list(METHODS) if name in PAPER else ["lookahead", "paper", "straddle", "sobol"]
    variants = [key for key, variant in VARIANTS.items() if name in variant.problems]
    return methods + [FIXED] * (name == "mrac") + variants


def seeds_for(name: str, method: str, first: int | None, runs: int | None) -> range:
    """The seeds of `method` on the problem `name`, unless `first` or `runs` say otherwise.

    There are most where the claims are: in the ablation, on the paper's problems and on those that
    were held out.
    """
    if method in VARIANTS:
        usual_first, usual_runs = _FIRST_TUNING_SEED, 10
    else:
        claimed = name not in OUTSIDE and method in ("lookahead", "paper", "straddle")
        usual_first, usual_runs = _FIRST_SEEDS.get(name, _USUAL_FIRST_SEED), 10 if claimed else 5
    first = usual_first if first is None else first
    return range(first, first + (runs or usual_runs))


def command_line() -> argparse.ArgumentParser:
    """The parser of the study's options."""
    parser = argparse.ArgumentParser(description=__doc__)
    problems = [*PAPER, *OUTSIDE, *HELD_OUT]
    parser.add_argument("--problems", nargs="*", choices=problems, default=problems)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, FIXED, *VARIANTS])
    parser.add_argument("--runs", type=int, help="of each method on each problem; default 5 or 10")
    parser.add_argument("--first-seed", type=int, help="tune on 1000 and up")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--records", type=Path, default=HOME / "results" / "accuracy.jsonl")
    parser.add_argument("--publish", action="store_true", help="rewrite docs/accuracy.md's figures")
    return parser


def main() -> None:
    """Run the trials that are not recorded yet, then write the tables and curves if asked."""
    options = command_line().parse_args()
    device = resolve_device(options.device)

    options.records.parent.mkdir(parents=True, exist_ok=True)
    for name in options.problems:
        study(name, options, device)
    if options.publish:
        from benchmarks.accuracy.publish import publish

        publish(read_records(options.records), HOME.parent / "docs")


def study(name: str, options: argparse.Namespace, device: torch.device) -> None:
    """The missing trials of one problem. Several processes may share the records."""
    problem, truth = case(name), None
    trials = [
        (seed, method)
        for method in methods_for(name)
        if options.methods is None or method in options.methods
        for seed in seeds_for(name, method, options.first_seed, options.runs)
    ]
    # The methods take turns, so that a busy spell of the machine slows them all alike.
    for seed, method in sorted(trials, key=lambda trial: trial[0]):
        if seed in read_records(options.records)[name][method]:
            continue
        truth = truth or Truth(name, problem, HOME / "cache", device)
        record = {"problem": name, "method": method, "seed": seed}
        record |= run_trial(problem, truth, method, seed, device)
        with options.records.open("a") as file:
            file.write(json.dumps(record) + "\n")
        print(f"{name} {method} seed {seed}: {record['weighted']['error']:.4%}", flush=True)


if __name__ == "__main__":
    main()
