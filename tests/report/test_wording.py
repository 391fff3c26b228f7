import ast
import io
import shlex
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from gpverify import Parameter
from gpverify.data.figures import (
    Audit,
    Certificate,
    Counterexample,
    Estimate,
    Provenance,
    RequirementSummary,
)
from gpverify.report import commands, wording
from gpverify.report.findings import cost_hint
from gpverify.report.protocol import worst
from gpverify.report.terminal import print_summary, summary_text
from gpverify.space.grid import Grid
from gpverify.stl.agreement import Agreement
from gpverify.text import interval, percent
from tests.report.known import known


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (0, "0 %"),
        (1, "100 %"),
        (0.5, "50.0 %"),
        (0.6127, "61.3 %"),
        (0.002218, "0.222 %"),
        (0.99996, "99.996 %"),
        (1e-7, "0.00001 %"),
        (1e-300, "<0.000001 %"),
        (1 - 1e-15, ">99.999999 %"),
    ],
)
def test_percent(share, text):
    assert percent(share) == text


def test_intervals_round_outwards_and_never_to_the_ends():
    small = 10 ** np.random.default_rng(0).uniform(-7.9, -0.3, 300)
    for share in [*small, *(1 - small)]:
        low, high = map(float, interval((share, share)).removesuffix(" %").split(" to "))
        assert 0 < low <= 100 * share <= high < 100


def test_a_share_does_not_deny_a_simulated_failure():
    result = known(2)
    result.summary = replace(result.summary, satisfied_fraction=1.0, failure_probability=0.0)
    assert wording.satisfied(result) == "nearly 100 %"
    assert wording.failure_probability(result) == "nearly 0 %"


def test_without_a_failure_the_share_is_its_lower_bound():
    result = known(2)
    result.samples, result.counterexamples = result.samples[result.samples.robustness > 0], []
    result.summary = replace(result.summary, satisfied_fraction=1, satisfied_interval=(0.9056, 1))
    assert "at least 90.56 % of the range" in summary_text(result)
    assert "none found" in summary_text(result)


@pytest.mark.parametrize(
    ("last", "advice"),
    [(0.001, "still falling"), (0.01, "levelled off"), (0.02, "It rose"), (0, "an audit")],
)
def test_outlook_follows_the_second_half_of_the_run(last, advice):
    history = ((20, 0.3), (30, 0.01), (45, 0.01), (60, last))
    assert advice in wording.outlook(
        replace(known(1).summary, history=history, weighted_error=last)
    )


@pytest.mark.parametrize(
    ("agreement", "text"),
    [
        (Agreement(3, 2e-15), "agrees to 2.0e-15 on 3 traces"),
        (Agreement(skipped="not installed"), "check skipped: not installed"),
        (Agreement(1, 0.0, "in part"), "agrees exactly on 1 trace (in part)"),
    ],
)
def test_agreement(agreement, text):
    assert wording.agreed(agreement) == text


def test_every_kind_of_failure_is_listed_and_then_one_far_from_those():
    result = known(1)
    kinds = ["a", "a", "a", "a", "b", "b", None, None]
    result.counterexamples = [
        Counterexample({"p0": rank / 4}, rank - 9.0, k) for rank, k in enumerate(kinds)
    ]
    assert [rank for rank, _ in worst(result, 4)] == [1, 3, 5, 7]


def test_the_terminal_summary_keeps_names_and_messages_as_text():
    result = known(["[red]k[/red]", ":smile:"], errors=["Boom \x1b[2J[/]"] * 2)
    result.audit = Audit(200, 1, 12, 90, 3, 0.95, (0.031, 0.103), (0.0069, 0.095))
    result.provenance = Provenance(settings={"path": "fused"}, agreement=Agreement(2))
    console = Console(file=io.StringIO(), width=200)
    print_summary(result, console)
    printed = console.file.getvalue()
    assert printed.split() == summary_text(result).split()
    assert "\x1b" not in printed
    for expected in (
        "[red]k[/red] 30.0 %, :smile: 18.0 %",
        f"breaks slant (robustness {result.samples.robustness[:60].min():.3g})",
        "Some gave no verdict. [simulator-errors]",
        "Commonest error (2 of 2): Boom",
        "wrong at 12 of 200 fresh random simulations: its error is 3.1 to 10.3 %",
        "The audit found more errors than the map expects",
        "fused",
        "no proof",
    ):
        assert expected in printed


def test_a_shell_reads_the_replay_command_as_written():
    point = {"a b": 0.1 + 0.2, "$(echo x)'`;": -2.0}
    provenance = Provenance(argument="-my plant.toml", formulas={"r": "x > 0"})
    script = "gpverify() { printf '%s\\n' \"$@\"; }; " + commands.replay(point, provenance)
    words = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True).stdout
    assert words.splitlines() == [
        "simulate",
        "./-my plant.toml",
        *("--at", "a b=0.30000000000000004", "--at", "$(echo x)'`;=-2", "--plot", "trace.png"),
    ]


def test_replay_suits_the_model():
    point = {"it's": 1.5}
    line = commands.replay(point, Provenance(settings={"model": "function"}))
    assert ast.literal_eval(line.removeprefix("problem.model")) == point
    assert "--plot" not in commands.replay(point, Provenance(argument="p.toml"))
    assert commands.replay(point, Provenance(argument="p.toml", settings={"model": "none"})) is None


def test_a_point_is_replayed_at_the_precision_that_found_it():
    point, settings = {"a": 1.5}, {"model": "ode", "precision": "float32"}
    command = commands.replay(point, Provenance(argument="p.toml", settings=settings))
    assert command.endswith("--precision float32")
    assert commands.replay(point, Provenance(settings=settings)).endswith("precision='float32')")


def test_the_repeat_command_names_what_changes_the_run():
    result = known(1)
    settings = {"model": "ode", "budget": 60, "target_error": 0.01, "precision": "float32"}
    result.provenance = Provenance(argument="a b.toml", settings=settings | {"monitor": "torch"})
    assert shlex.split(commands.repeat(result)) == shlex.split(
        "gpverify run 'a b.toml' --out repeat --method lookahead --seed 7 --budget 60 "
        "--target-error 0.01 --precision float32"
    )


@pytest.mark.parametrize("width", range(60, 100, 3))
def test_no_line_ends_inside_a_parameters_value(width):
    console = Console(file=io.StringIO(), width=width)
    print_summary(known(["mass", "damping", "stiffness", "delay", "gain"]), console)
    for line in console.file.getvalue().splitlines():
        assert len(line) <= width
        assert line.split()[0] not in ("=", "%")
        assert line.split()[-1] != "="


def test_a_requirement_is_not_met_on_more_than_the_evidence_allows():
    summary = replace(known(1).summary, satisfied_fraction=1, satisfied_interval=(0.845, 1))
    assert wording.met(RequirementSummary(1, 0, 0), summary) == "at least 84.5 %"


def test_a_certificate_an_estimate_and_the_cost_of_either_are_stated():
    result = known(2)
    result.provenance = Provenance(simulation_seconds=1e-3)
    assert "--certify 1e-4 would simulate for about 88 s" in summary_text(result)
    small = known(2, points=21)
    small.provenance = result.provenance
    assert "a sweep would simulate for about 1 s\n" in summary_text(small)
    result.estimate = Estimate(
        failure_probability=2e-9,
        failure_interval=(1.701e-9, 2.299e-9),
        simulations=5000,
        failures=900,
        effective_failures=400.0,
        caveats=(),
    )
    counts = {"simulations": 700, "tests": 1, "draws": 300, "misses": 1, "errors": 0}
    result.certificate = Certificate(
        met=False, target=1e-3, error_bound=0.02, confidence=0.95, budget=700, **counts
    )
    text = summary_text(result)
    assert "2e-9 (95 % interval 1.70e-9 to 2.30e-9), from 5,000 fresh" in text.splitlines()[1]
    assert "NOT MET (0.1 %): the map's error is at most 2.0 %" in text
    assert "would simulate" not in text
    assert commands.repeat(result).endswith("certify=0.001, certify_budget=700, estimate=5000)")


def test_no_certificate_is_suggested_that_could_not_resolve_the_failure_probability():
    result = known(2)
    result.grid = Grid({name: Parameter(0, 9, normal=(4, 1)) for name in result.grid.names})
    result.provenance = Provenance(simulation_seconds=1e-3)
    assert "--certify" in cost_hint(result)
    result.summary = replace(result.summary, failure_interval=(1e-6, 2e-6))
    assert "--certify" not in cost_hint(result)
    assert "--estimate" in cost_hint(result)
