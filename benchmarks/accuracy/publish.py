"""The tables and curves of docs/accuracy.md, from the study's records."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean, stdev
from typing import Any

from matplotlib.figure import Figure

from benchmarks.accuracy.ablation import ablation_table
from benchmarks.accuracy.held_out import HELD_OUT
from benchmarks.accuracy.problems import OUTSIDE, PAPER
from benchmarks.accuracy.records import Records, Runs
from benchmarks.accuracy.trial import FIXED
from benchmarks.pages import fill_in, markdown_table
from gpverify.constants import METHODS

PROBLEMS = (*PAPER, *OUTSIDE)
_ROUND_OFF = 1e-9
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#999999", "#000000", "#56B4E9")

# The paper's reported reductions of mean error, and its shares of runs matched or won.
_CLAIMS = (
    ("mrac", "variance", "24 %", "88 %"),
    ("mrac", "emc", "35 %", "at least 88 %"),
    ("mrac-temporal", "variance", "35 %", "at least 95 %"),
    ("mrac-temporal", "emc", "33 %", "at least 95 %"),
    ("autopilot", "variance", "37 %", "100 %"),
    ("autopilot", "emc", "up to 50 %", "100 %"),
    ("autopilot", "random", "up to 50 %", "100 %"),
)


def publish(records: Records, docs: Path) -> None:
    """Rewrite each marked table of the page, and draw the curves."""
    tables: dict[str, Callable[[Records], str]] = {
        "held-out": _held_out,
        "held-out-confidence": partial(_confidence, names=HELD_OUT),
        "errors": _errors,
        "confidence": partial(_confidence, names=PROBLEMS),
        "ablation": ablation_table,
        "widening": _widening,
        "answers": _answers,
        "claims": _claims,
        "baselines": _baselines,
    }
    for name, table in tables.items():
        fill_in(docs / "accuracy.md", name, table(records))
    _curves(records).savefig(docs / "images" / "accuracy.png", dpi=110)


def _values(runs: Runs, key: str, weighting: str = "weighted") -> list[Any]:
    return [run[weighting][key] for run in runs.values()]


def _percent(share: float, digits: int = 2) -> str:
    decimals = max(0, digits - 1 - math.floor(math.log10(100 * share))) if share > 0 else 0
    return f"{100 * share:.{min(decimals, 6)}f}"


def _won(ours: Runs, theirs: Runs) -> str:
    pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
    wins = sum(a["weighted"]["error"] <= b["weighted"]["error"] for a, b in pairs)
    return f"{wins} of {len(pairs)}"


def _error_cell(runs: Runs) -> str:
    errors = _values(runs, "error")
    if len(errors) < 2:
        return ""
    return f"{_percent(mean(errors))} ± {_percent(stdev(errors) / len(errors) ** 0.5, 1)}"


def _held_out(records: Records) -> str:
    rivals = ("paper", "straddle", "sobol")
    rows, leads = [], []
    for name, case in HELD_OUT.items():
        ours, others = records[name]["lookahead"], [records[name][method] for method in rivals]
        leads.append(
            [mean(_values(runs, "error")) / mean(_values(ours, "error")) for runs in others]
        )
        cells = [_error_cell(runs) for runs in (ours, *others)]
        size = [case.problem.grid.dimension, case.problem.budget]
        rows.append([f"`{name}`", *size, *cells, _won(ours, others[0])])
    times = [f"{geometric_mean(column):.1f} times" for column in zip(*leads, strict=True)]
    rows.append(["geometric mean, against `lookahead`", "", "", "", *times, ""])
    methods = [f"`{method}`" for method in ("lookahead", *rivals)]
    header = ["problem", "parameters", "simulations", *methods, "runs won against `paper`"]
    return markdown_table(header, rows)


def _mean_curve(runs: Runs) -> tuple[list[int], list[float]]:
    columns = list(zip(*(run["curve"] for run in runs.values()), strict=True))
    return [column[0][0] for column in columns], [mean(e for _, e in column) for column in columns]


def _errors(records: Records) -> str:
    methods, rows = ("lookahead", "paper", "straddle", "sobol"), []
    for name in PROBLEMS:
        ours, paper = records[name]["lookahead"], records[name]["paper"]
        final = mean(_values(paper, "error"))
        counts, errors = _mean_curve(ours)
        enough = next((n for n, error in zip(counts, errors, strict=True) if error <= final), None)
        seconds = [mean(run["seconds"] for run in runs.values()) for runs in (ours, paper)]
        rows.append(
            [
                f"`{name}`",
                *(_error_cell(records[name][method]) for method in methods),
                _won(ours, paper),
                "not reached" if enough is None else f"{enough} of {counts[-1]}",
                f"{seconds[0]:.1f} ({seconds[1]:.1f})",
            ]
        )
    header = [
        "problem",
        *(f"`{method}`" for method in methods),
        "runs won against `paper`",
        "simulations to pass `paper`'s final error",
        "CPU seconds (`paper`'s)",
    ]
    return markdown_table(header, rows)


def _sure_wrong(runs: Runs, weighting: str = "weighted") -> float:
    return float(
        sum(_values(runs, "sure_wrong", weighting)) / sum(_values(runs, "sure", weighting))
    )


def _covered(measures: list[dict[str, Any]], key: str = "interval") -> int:
    return sum(
        one[key][0] - _ROUND_OFF <= one["true_share"] <= one[key][1] + _ROUND_OFF
        for one in measures
    )


def _widening(records: Records) -> str:
    measures = [run["plain"] for name in PROBLEMS for run in records[name]["lookahead"].values()]
    return (
        f"Of {len(measures)} intervals on the satisfied share, {_covered(measures)} hold the "
        f"truth. Without their widening, {_covered(measures, 'unwidened')} do."
    )


def _confidence(records: Records, names: Iterable[str]) -> str:
    rows = []
    for name in names:
        weighted = name in OUTSIDE and OUTSIDE[name].problem.grid.weighted
        for weighting in ("weighted", "plain") if weighted else ("plain",):
            runs = records[name]["lookahead"]
            measures = [run[weighting] for run in runs.values()]
            expected, error = (
                mean(one[key] for one in measures) for key in ("expected_error", "error")
            )
            rows.append(
                [
                    f"`{name}`" + (f", {weighting}" if weighted else ""),
                    _percent(_sure_wrong(runs, weighting)),
                    _percent(max(one["sure_wrong"] / one["sure"] for one in measures)),
                    f"{expected / error:.2f}" if error else "no error",
                    f"{_covered(measures)} of {len(measures)}",
                    _percent(mean(one["interval"][1] - one["interval"][0] for one in measures)),
                ]
            )
    header = [
        "problem",
        "95 %-sure and wrong, %",
        "in the worst run, %",
        "expected error divided by true error",
    ]
    return markdown_table([*header, "intervals that hold the truth", "their width, %"], rows)


def _answers(records: Records) -> str:
    rows = []
    for name, case in OUTSIDE.items():
        if case.published is None:
            continue
        grid, shares = case.problem.grid, _values(records[name]["lookahead"], "share")
        # Each grid point stands for one cell, so the edge points reach half a step past the box.
        area = math.prod(
            (p.high - p.low) * n / (n - 1)
            for p, n in zip(grid.parameters.values(), grid.shape, strict=True)
        )
        answers = [1 - share if grid.weighted else share * area for share in shares]
        misses = [abs(value / case.published - 1) for value in answers]
        rows.append(
            [
                f"`{name}`",
                "failure probability" if grid.weighted else "area",
                case.problem.budget,
                f"{case.published:.4g}",
                f"{mean(answers):.4g}",
                _percent(mean(misses)),
                _percent(max(misses)),
            ]
        )
    header = ["problem", "quantity", "simulations", "published", "mean found"]
    return markdown_table([*header, "mean miss, %", "worst miss, %"], rows)


def _claims(records: Records) -> str:
    rows = []
    for name, rival, reduction, wins in _CLAIMS:
        ours, theirs = records[name]["paper"], records[name][rival]
        measured = 1 - mean(_values(ours, "error")) / mean(_values(theirs, "error"))
        rows.append(
            [
                f"`{name}`",
                f"`{rival}`",
                reduction,
                f"{100 * measured:.0f} %",
                wins,
                _won(ours, theirs),
            ]
        )
    header = [
        "problem",
        "against",
        "error cut: claimed",
        "measured",
        "runs won: claimed",
        "measured",
    ]
    fixed, fitted = (mean(_values(records["mrac"][m], "error")) for m in (FIXED, "paper"))
    first = _mean_curve(records["mrac"][FIXED])[1][0]
    return (
        f"{markdown_table(header, rows)}\n\nWith the hyperparameters of the initial set kept to "
        f"the end, the error on `mrac` goes from {_percent(first)} % to {_percent(fixed)} %; "
        f"refitted, to {_percent(fitted)} %."
    )


def _baselines(records: Records) -> str:
    """Each baseline's error on the paper's problems, and in brackets its false confidence."""

    def cell(runs: Runs) -> str:
        return f"{_error_cell(runs)} ({_percent(_sure_wrong(runs))})"

    rows = [[f"`{name}`", *(cell(records[name][m]) for m in METHODS[1:])] for name in PAPER]
    return markdown_table(["problem", *(f"`{method}`" for method in METHODS[1:])], rows)


def _curves(records: Records) -> Figure:
    figure = Figure(figsize=(13, 12), layout="constrained")
    for name, axes in zip(PROBLEMS, figure.subplots(4, 4).flat, strict=True):
        for method, colour in zip((*METHODS, FIXED), _COLOURS, strict=True):
            if runs := records[name][method]:
                counts, errors = _mean_curve(runs)
                width = 2.4 if method == "lookahead" else 1.2
                axes.plot(
                    counts, [100 * e for e in errors], "o-", c=colour, lw=width, ms=3, label=method
                )
        axes.set(title=name, yscale="log", xlabel="simulations")
        axes.grid(alpha=0.25)
    figure.supylabel("misclassified, %")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure
