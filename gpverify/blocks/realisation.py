"""The matrices of a python-control or scipy system, which is read by its attributes alone."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpverify.errors import InputError

Array = NDArray[np.float64]

# A direction that is this much weaker than A is round-off. The response is checked afterwards.
_RANK_TOLERANCES = (1e-9, 1e-12)
_RESPONSE_TOLERANCE = 1e-6
_REAL = 1e-13  # a root with a smaller share of imaginary part has it from round-off


class Matrices(NamedTuple):
    """x' = a x + b u, or the next x in discrete time, and y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array

    def response(self, s: complex) -> Any:
        """The transfer matrix at `s`."""
        return self.c @ np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b) + self.d

    def shifted(self, offset: float) -> "Matrices":
        """With `offset` added to every pole and zero."""
        return self._replace(a=self.a + offset * np.eye(len(self.a)))

    def dual(self) -> "Matrices":
        """With inputs and outputs exchanged."""
        return Matrices(self.a.T, self.c.T, self.b.T, self.d.T)


def realise(system: Any) -> Matrices:
    """A state-space form. One that is given keeps its own states."""
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        return Matrices(*(np.atleast_2d(_real(getattr(system, name))) for name in "ABCD"))
    if all(hasattr(system, name) for name in ("num", "den", "isctime")):  # python-control's
        rows = zip(system.num, system.den, strict=True)
        entries = [list(map(_companion, tops, bottoms)) for tops, bottoms in rows]
    elif all(hasattr(system, name) for name in ("num", "den", "dt")):  # scipy's has one input
        entries = [[_companion(top, system.den)] for top in np.atleast_2d(system.num)]
    elif all(hasattr(system, name) for name in ("zeros", "poles", "gain", "dt")):
        zeros, gains = np.atleast_2d(system.zeros), np.atleast_1d(system.gain)
        outputs = zip(zeros, np.resize(gains, len(zeros)), strict=True)
        entries = [[_cascade(zeros, system.poles, gain)] for zeros, gain in outputs]
    else:
        raise InputError(
            "a LinearBlock takes a state-space system, a transfer function or zeros, poles and "
            f"gain from python-control or scipy.signal, not a {type(system).__name__}"
        )
    if len(entries) == len(entries[0]) == 1:
        return entries[0][0]
    # A quickly sampled system's poles crowd at z = 1, so they are told apart by their distance
    # from there, as a continuous system's are by their distance from s = 0.
    origin = 1.0 if system.dt else 0.0
    return _minimal(_joined([[e.shifted(-origin) for e in row] for row in entries])).shifted(origin)


def _real(values: Any) -> Array:
    array = np.asarray(values)
    if not np.isfinite(array).all() or (abs(array.imag) > _REAL * abs(array).max(initial=0)).any():
        raise InputError(
            "a LinearBlock needs finite, real coefficients: give complex poles and zeros in "
            "conjugate pairs"
        )
    return array.real.astype(np.float64)


def _companion(numerator: Any, denominator: Any) -> Matrices:
    """The controller canonical form. scipy's `tf2ss` would drop coefficients below 1e-14."""
    top, bottom = (np.trim_zeros(np.atleast_1d(_real(p)), "f") for p in (numerator, denominator))
    if len(top) > len(bottom):
        raise InputError(
            "a LinearBlock cannot have more zeros than poles: filter a derivative, as in "
            "s / (0.01 s + 1), or delay a discrete system by a sample"
        )
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    order = len(bottom) - 1
    a = np.eye(order, k=-1)
    a[:1] = -bottom[1:]
    return Matrices(a, np.eye(order, 1), (top - top[0] * bottom)[None, 1:], top[None, :1])


def _factors(roots: Any) -> list[Array]:
    """Real quadratics with these roots, and last a linear factor if their number is odd."""
    _real(np.poly(roots))  # refuses a complex root that lacks its conjugate
    roots = np.atleast_1d(roots)
    paired = np.abs(roots.imag) > _REAL * np.abs(roots)
    lone = np.sort(roots[~paired].real)
    groups = [[root, root.conj()] for root in roots[paired & (roots.imag > 0)]]
    groups += [list(lone[start : start + 2]) for start in range(0, len(lone), 2)]
    return [_real(np.poly(group)) for group in groups]


def _cascade(zeros: Any, poles: Any, gain: float) -> Matrices:
    """Second-order sections in series, since one long polynomial would lose close poles."""
    a, b, c, d = _companion(gain, 1)
    for top, bottom in zip_longest(_factors(zeros), _factors(poles), fillvalue=1):
        s = _companion(top, bottom)
        a = np.block([[a, np.zeros((len(a), len(s.a)))], [s.b @ c, s.a]])
        b, c, d = np.vstack([b, s.b @ d]), np.hstack([s.d @ c, s.c]), s.d @ d
    return Matrices(a, b, c, d)


def _joined(entries: list[list[Matrices]]) -> Matrices:
    """The system whose path from input j to output i is `entries[i][j]`."""
    from scipy.linalg import matrix_balance

    order, shape = sum(len(e.a) for row in entries for e in row), (len(entries), len(entries[0]))
    a, b, c, d = map(np.zeros, [(order, order), (order, shape[1]), (shape[0], order), shape])
    start = 0
    for i, j in np.ndindex(shape):
        entry = entries[i][j]
        d[i, j], states = entry.d[0, 0], slice(start, start + len(entry.a))
        if entry.b.any() and entry.c.any():
            # Like scales, for the states and for both ends, let ranks be told from round-off.
            a[states, states], (scale, _) = matrix_balance(entry.a, permute=False, separate=True)
            into, out = entry.b[:, 0] / scale, entry.c[0] * scale
            share = np.sqrt(np.linalg.norm(out) / np.linalg.norm(into))
            b[states, j], c[i, states], start = into * share, out / share, states.stop
    return Matrices(a[:start, :start], b[:start], c[:, :start], d)


def _minimal(system: Matrices) -> Matrices:
    """Without the copies of a pole that several entries share.

    No feedback could move such a copy, so an unstable one would make a stable loop diverge.
    """
    poles = np.linalg.eigvals(system.a)
    # Near each pole, in continuous or in discrete time, and off it.
    places = [pole + (abs(pole) or 1) * (0.11 + 0.37j) for pole in poles]
    expected = np.array([system.response(s) for s in places])
    for tolerance in _RANK_TOLERANCES if places else ():
        reduced = _reachable(_reachable(system, tolerance).dual(), tolerance).dual()
        error = np.abs([reduced.response(s) for s in places] - expected)
        size = np.abs(expected).max(0)
        if (error <= _RESPONSE_TOLERANCE * np.where(size > 0, size, size.max())).all():
            return reduced
    if places:
        raise InputError(
            "this matrix of transfer functions is too badly scaled to be converted: give it in "
            "state space, or make a LinearBlock of each entry"
        )
    return system


def _reachable(system: Matrices, tolerance: float) -> Matrices:
    """The part that the inputs reach, on an orthonormal basis of [b, a b, a a b, ...]."""
    a, b, c, d = system
    basis, lengths = np.zeros((len(a), 0)), np.linalg.norm(b, axis=0)
    new = b / np.where(lengths > 0, lengths, 1)
    while new.size and basis.shape[1] < len(a):
        for _ in range(2):  # once leaves round-off along the basis
            new = new - basis @ (basis.T @ new)
        directions, strengths, _ = np.linalg.svd(new, full_matrices=False)
        directions = directions[:, strengths > tolerance]
        basis, new = np.hstack([basis, directions]), a @ directions / (np.linalg.norm(a, 2) or 1)
    return Matrices(basis.T @ a @ basis, basis.T @ b, c @ basis, d)
