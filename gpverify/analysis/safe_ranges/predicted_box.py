"""The largest box of surely satisfied points, from predictions alone.

It is found by cutting planes, as in IRIS (Deits and Tedrake 2015). Each unsafe point in the box
gives a plane that touches the boundary, and the next box is the largest on the safe side of all
planes, which is a convex problem. That gives the best box of a convex region. Other regions are
cut too much, so each face is then moved out as far as it will go. Coordinates are those of `Probe`.
"""

from collections.abc import Callable, Mapping

import numpy as np

from gpverify.analysis.safe_ranges.probe import Probe
from gpverify.numerics import Floats

Size = Callable[[Floats], Floats]
"""From a box `(d, 2)` to the weight `(d,)` that it holds along each axis."""

_STARTS = 3
_ROUNDS = 12
_CUTS = 24  # in a round
_CLOSE = 0.985  # of the way to every unsafe point: further planes would gain next to nothing
_GRADIENT_STEP = 0.01  # of a range: wide enough to see past the GP's dips at its samples
_BUDGET = 600_000  # predicted coordinates in each stage, which only dozens of parameters use up
_REACHES = np.geomspace(0.004, 1, 14)  # of the room behind a face
_CLEARANCE = 1e-3  # of the box's width, for what lies between the probes


def cut_boxes(probe: Probe, cloud: Floats, required: Mapping[int, int], size: Size) -> list[Floats]:
    """A box for each of the main safe regions among the points `cloud` `(n, d)`."""
    slack = probe.slack(cloud)
    left = cloud[np.argsort(-slack)[: (slack > 0).sum()]]
    boxes: list[Floats] = []
    while len(left) and len(boxes) < _STARTS and probe.spent * cloud.shape[1] < _BUDGET:
        box, normals, offsets = _cut(probe, left[0], required, size)
        boxes.append(box)
        left = left[((left / probe.steps) @ normals.T > offsets).any(1)]
        if len(left) / len(cloud) < 0.5 * max(size(box).prod() for box in boxes):
            break
    return boxes


def _cut(
    probe: Probe, centre: Floats, required: Mapping[int, int], size: Size
) -> tuple[Floats, Floats, Floats]:
    """The box, and the planes `normals @ unit <= offsets` that it keeps within."""
    steps, dimension = probe.steps, len(centre)
    box = np.stack([0.0 * steps, steps], 1)
    normals, offsets = np.empty((0, dimension)), np.empty(0)
    for _ in range(_ROUNDS):
        doubtful = probe.doubtful(box, whole=False)
        if not len(doubtful):
            break
        # Half are the worst, and half lie anywhere, so that all sides are cut at once.
        ends = np.r_[doubtful[: _CUTS // 2], probe.generator.permutation(doubtful)[: _CUTS // 2]]
        shares = probe.safe_share(centre, ends, whole=False)
        touching = centre + shares[:, None] * (ends - centre)
        new = _normals(probe, touching, (ends - centre) / steps)
        normals, offsets = np.r_[normals, new], np.r_[offsets, (new * touching / steps).sum(1)]
        box = _inscribed(box, centre, normals, offsets, steps, size)
        middle = _middle(box, required)
        if probe.slack(middle[None])[0] > 0:
            centre = middle
        if shares.min() > _CLOSE or probe.spent * dimension > 2 * _BUDGET:
            break
    return box, normals, offsets


def _normals(probe: Probe, touching: Floats, rays: Floats) -> Floats:
    """Outward unit normals `(n, d)` of the boundary at the points `touching` it."""
    steps = probe.steps
    listed = np.array([not axis.ordered for axis in probe.grid.axes])
    shifts = np.diag(np.where(listed, 1, _GRADIENT_STEP * steps))
    sides = (touching[:, None, None] + np.array([-shifts, shifts])).clip(0, steps)
    below, above = probe.slack(sides, smooth=True).transpose(1, 0, 2)
    downhill = (below - above) / ((sides[:, 1] - sides[:, 0]).diagonal(0, 1, 2) / steps)
    # A constraint or a lone failure does not show in the slack, so its plane faces the centre.
    seen = (np.minimum(below, above).min(1) <= 0) & ((downhill * rays).sum(1) > 0)
    normals = np.where(seen[:, None], downhill, rays)
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300))


def _inscribed(
    box: Floats, centre: Floats, normals: Floats, offsets: Floats, steps: Floats, size: Size
) -> Floats:
    """The largest box round `centre` whose farthest corner is behind each plane."""
    from scipy.optimize import LinearConstraint, minimize  # slow to import, and seldom needed

    scale, middle = steps[:, None], (centre / steps).repeat(2)
    corners = np.stack([normals.clip(max=0), normals.clip(min=0)], 2).reshape(len(normals), -1)
    away = (box / scale).ravel() - middle
    room = (offsets - corners @ middle).clip(min=0) / (corners @ away).clip(min=1e-300)
    start = middle + min(1.0, room.min()) * away

    def cost(flat: Floats) -> tuple[float, Floats]:
        ends, nudge = flat.reshape(-1, 2) * scale, 1e-4 * scale * np.eye(2)[:, None]
        sizes = size(ends) + 1e-4  # keeps the slope finite at a box of no width
        slopes = [(size(ends + shift) - size(ends - shift)) / 2e-4 / sizes for shift in nudge]
        return -np.log(sizes).sum(), -np.stack(slopes, 1).ravel()

    bounds = [(centre, 1) if place % 2 else (0, centre) for place, centre in enumerate(middle)]
    best = minimize(
        cost,
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=LinearConstraint(corners, ub=np.maximum(offsets, corners @ middle)),
        options={"maxiter": 40, "ftol": 1e-3},
    ).x
    better = (corners @ best <= offsets + 1e-3).all() and cost(best)[0] < cost(start)[0]
    return np.array((best if better else start).reshape(-1, 2).clip(0, 1) * scale)


def tightened(
    probe: Probe, box: Floats, required: Mapping[int, int], *, thorough: bool = False
) -> Floats | None:
    """`box` on whole cells, shrunk until nothing unsafe is found in it; `None` if that fails."""
    centre = _middle(box, required).round()
    box = np.stack(
        [np.ceil(box[:, 0] - 1e-6).clip(max=centre), np.floor(box[:, 1] + 1e-6).clip(min=centre)], 1
    )
    for attempt in range(_ROUNDS):
        doubtful = probe.doubtful(box, thorough=thorough)
        if not len(doubtful):
            return box
        arms, rays = box - centre[:, None], doubtful - centre
        depths = np.abs(rays) / np.abs(np.where(rays > 0, arms[:, 1], arms[:, 0])).clip(min=1)
        reach = depths.max(1)
        reach[:_CUTS] *= probe.safe_share(centre, doubtful[:_CUTS])
        # Each unsafe point is cut off by the faces that it is nearest to, with growing room.
        nearest = depths >= 0.999 * depths.max(1, keepdims=True)
        cuts = [np.where(nearest & (rays * sign > 0), reach[:, None], np.inf) for sign in (-1, 1)]
        kept = (np.stack(cuts, 2).min(0) * (1 - 0.002 * 1.7**attempt)).clip(max=1)
        box = centre[:, None] + np.trunc(arms * kept)
    return None


def widened(probe: Probe, box: Floats) -> Floats:
    """`box` with each face in turn moved out as far as nothing unsafe is found."""
    box, limit = box.copy(), probe.spent + _BUDGET // len(box)
    for axis, side in np.ndindex(box.shape):
        face, sign = box[axis, side], 2 * side - 1
        room = probe.steps[axis] - face if side else face
        if not room or probe.spent > limit:
            continue
        # A quick look along lines out of the face spares most of the searches.
        reaches = np.unique(np.ceil(room * _REACHES))
        lines = np.repeat(probe.spread(box, 64).round()[None], len(reaches), 0)
        lines[..., axis] = face + sign * reaches[:, None]
        clear = int(np.cumprod((probe.slack(lines) > 0).all(1)).sum())
        reach = reaches[min(clear, len(reaches) - 1)] if clear else 0
        for _ in range(4):
            if reach < max(1, 0.002 * np.ptp(box[axis])):
                break
            slab = box.copy()
            slab[axis] = sorted([face + sign, face + sign * reach])
            if not len(doubtful := probe.doubtful(slab)):
                box[axis, side] += sign * reach
                break
            ends = doubtful[np.argsort(sign * doubtful[:, axis])[:_CUTS]]
            starts = np.where(np.arange(len(box)) == axis, face, ends)
            depths = np.abs(ends[:, axis] - face) * probe.safe_share(starts, ends)
            reach = np.floor(0.98 * depths.min())
    return box


def with_clearance(probe: Probe, box: Floats, required: Mapping[int, int]) -> Floats:
    """`box` with the faces that the boundary holds moved in a little."""
    held = np.stack([box[:, 0] > 0, box[:, 1] < probe.steps], 1)
    inner: Floats = box + held * np.floor(_CLEARANCE * np.ptp(box, axis=1))[:, None] * [1, -1]
    for axis, cell in required.items():
        inner[axis] = min(inner[axis, 0], cell), max(inner[axis, 1], cell)
    return inner


def _middle(box: Floats, required: Mapping[int, int]) -> Floats:
    return np.array([required.get(axis, ends.mean()) for axis, ends in enumerate(box)], float)
