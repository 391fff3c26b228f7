"""Which clauses and time windows get a GP of their own, decided from the data.

Every score column lands in exactly one group and a group's GP learns the minimum of its columns,
so no clause is ever ignored. A poor grouping costs accuracy, never correctness.
"""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from gpverify.gp.hyperparameters import typical_size
from gpverify.stl.clauses import Column
from gpverify.surrogate.settings import SETTINGS, Settings

Group = list[int]


def clause_sizes(scores: Tensor, columns: Sequence[Column]) -> Tensor:
    """`(columns,)`: the typical size of each column's clause, which makes clauses comparable."""
    clauses = _clauses(columns)
    sizes = typical_size(_minima(scores, clauses))
    return sizes[[index for index, clause in enumerate(clauses) for _ in clause]]


def group_columns(
    scores: Tensor, columns: Sequence[Column], precision: Tensor, settings: Settings = SETTINGS
) -> list[Group]:
    """At most `settings.most_groups` groups of columns, the most important first.

    Args:
        scores: `(n, columns)`, divided by `clause_sizes`.
        precision: `(n, n)` inverse kernel matrix of a plausible GP, to try cuts in time with.
    """
    clauses = _clauses(columns)
    pieces, distant = _by_importance(scores, clauses, settings.near)
    allowed = min(settings.most_groups - 1, 1 + len(scores) // settings.samples_per_cut)
    while len(pieces) < allowed and (
        cut := _best_cut(scores, pieces, precision, settings)
        or _between_peaks(scores, pieces, settings.peak_share)
    ):
        index, position = cut
        piece = pieces.pop(index)
        pieces += [piece[:position], piece[position:]]
        pieces, dropped = _by_importance(scores, pieces, settings.near)
        distant += dropped
    groups, leftover = pieces[: settings.most_groups - 1], pieces[settings.most_groups - 1 :]
    for piece in leftover:
        # Clauses that fail in different places put their kinks far from the boundary.
        failing = _minima(scores, [piece, *groups]) <= 0
        overlap = (failing[:, :1] & failing[:, 1:]).sum(0) + failing[:, 1:].double().mean(0)
        groups[int(overlap.argmin())] += piece
    if distant:
        groups.append([column for piece in distant for column in piece])
    return [sorted(group) for group in groups]


def _clauses(columns: Sequence[Column]) -> list[Group]:
    runs = groupby(range(len(columns)), key=lambda index: columns[index][:2])
    return [list(run) for _, run in runs]


def _minima(scores: Tensor, groups: Sequence[Group]) -> Tensor:
    return torch.stack([scores[:, group].amin(1) for group in groups], 1)


def _by_importance(
    scores: Tensor, pieces: list[Group], near: float
) -> tuple[list[Group], list[Group]]:
    """The pieces that have failed or come near it, the most often decisive first; and the rest."""
    minima = _minima(scores, pieces)
    close = (minima.amin(0) <= near * minima.std(0, correction=0)).tolist()
    failing = (minima <= 0).double()
    blame = (failing / failing.sum(1, keepdim=True).clamp(min=1) ** 2).sum(0)
    order = (minima.amin(0).clamp(min=0) - blame).argsort(stable=True).tolist()
    return [pieces[i] for i in order if close[i]], [pieces[i] for i in order if not close[i]]


def _best_cut(
    scores: Tensor, pieces: list[Group], precision: Tensor, settings: Settings
) -> tuple[int, int] | None:
    """The piece and the position in it at which a cut in time helps most near the boundary."""
    if not pieces:
        return None
    bent = scores.asinh()
    overall = bent.amin(1)
    width = typical_size(overall) / 4
    best, most, total = None, 0.0, 0.0
    for index, piece in enumerate(pieces):
        windows = bent[:, piece]
        before = windows.cummin(1).values
        after = windows.flip(1).cummin(1).values.flip(1)
        sides = torch.cat([before, after[:, 1:]], 1)
        guesses = sides - precision @ sides / precision.diagonal()[:, None]
        # The last of `before` is the uncut piece, and is compared with itself.
        later = torch.cat([guesses[:, len(piece) :], guesses[:, len(piece) - 1, None]], 1)
        guess = guesses[:, : len(piece)].minimum(later)
        truth = before[:, -1:]
        relevant = (overall > truth[:, 0] - width).double()
        errors = relevant @ ((guess / width).tanh() - (truth / width).tanh()).abs()
        total += float(errors[-1])
        least, position = errors.min(0)
        gain = float(settings.worth_a_cut * errors[-1] - least)
        if gain > most:
            best, most = (index, int(position) + 1), gain
    return best if most > settings.noticeable * total else None


def _between_peaks(
    scores: Tensor, pieces: list[Group], peak_share: float
) -> tuple[int, int] | None:
    """A cut at an idle window between two that each decide a part of the boundary.

    They are separate events, of which one may be smooth and the other rough. `_best_cut` tries
    both with one kernel, and so cannot see that.
    """
    overall, decisive = scores.min(1)
    near = overall.abs() <= overall.abs().median()
    counts = decisive[near].bincount(minlength=scores.shape[1]).tolist()
    least = max(3, peak_share * sum(counts))
    for index, piece in enumerate(pieces):
        decided = [counts[column] for column in piece]
        for position, count in enumerate(decided):
            if not count and min(sum(decided[:position]), sum(decided[position:])) >= least:
                return index, position
    return None
