"""The probability map beside BoTorch's posterior, and against the matrix-multiply peak."""

import math
import statistics
from collections.abc import Callable

import torch
from botorch.models import SingleTaskGP
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.speed.cases import paper_result
from benchmarks.speed.peers import script
from benchmarks.speed.timing import Device, Row, median_seconds, once
from gpverify import Result
from gpverify.analysis.shares import map_totals
from gpverify.gp.posterior import GaussianProcess

_TOLERANCE = 1e-6


def measure(device: Device, quick: bool) -> list[Row]:
    """Raises if the two maps differ by more than 1e-6 at any point that the peer computes."""
    size, samples, subset, repeats = (1e5, 100, 2**13, 1) if quick else (1e6, 500, 2**14, 3)
    peak_rate = _matrix_multiply_peak(device, 512 if quick else 2048)
    return [
        _beside_botorch(paper_result(d, size, samples, device), subset, repeats, peak_rate)
        for d in (2, 4)
    ]


def _beside_botorch(result: Result, subset: int, repeats: int, peak_rate: float) -> Row:
    surrogate = result.surrogate
    grid, device, (gp,) = surrogate.grid, surrogate.device, surrogate.gps

    def ours() -> Tensor:
        pieces: list[Tensor] = []
        map_totals(surrogate, pieces.append, None, map)
        return torch.cat(pieces)

    times, peaks = zip(*(once(ours, device) for _ in range(repeats)), strict=True)
    seconds, peak = statistics.median(times), max(peaks)
    # Our map holds the simulated verdict at simulated points, so those are left out.
    flat = torch.randperm(grid.size, generator=torch.Generator().manual_seed(0)).to(device)
    flat = flat[~torch.isin(flat, grid.keys(grid.nearest(surrogate.samples.points)[0]))][:subset]
    points, peer = grid.unit(grid.points(grid.unravel(flat))), _same_in_botorch(gp)
    chunk = script.best_chunk(peer, points)
    expected = script.probability(peer, points, chunk)
    difference = float((result.map.flatten()[flat] - expected).abs().max())
    if not difference <= _TOLERANCE:
        raise AssertionError(f"the map differs from BoTorch's by {difference:.1e}")
    each = median_seconds(
        lambda: script.probability(peer, points, chunk), device, repeats, warm_up=False
    )
    doubtful = float((expected.minimum(1 - expected) > _TOLERANCE).double().mean())
    rate = _matrix_flops(ours) / seconds
    note = (
        f"medians of {repeats}; peer scaled from {subset:,} random points in its best chunks "
        f"({chunk:,}), where the largest difference is {difference:.0e} and {doubtful:.1%} are "
        f"more than {_TOLERANCE:.0e} from certain; our matrix products and triangular solves, over "
        f"the map's whole time, make {rate / 1e9:.3g} GFLOP/s: **{rate / peak_rate:.0%} of the "
        f"float64 matrix-multiply peak** of {peak_rate / 1e9:.3g} GFLOP/s"
    )
    stage = f"map, {grid.size:,} points, {len(gp.inputs)} samples, {grid.dimension} parameters"
    return Row(stage, "BoTorch's posterior", seconds, each * grid.size / subset, note, peak)


def _same_in_botorch(gp: GaussianProcess) -> SingleTaskGP:
    peer = script.model(gp.inputs, gp.targets, least_noise=0.0)
    peer.covar_module.base_kernel.lengthscale = gp.lengthscales
    peer.covar_module.outputscale = gp.inputs.new_ones(())
    peer.likelihood.noise = gp.inputs.new_tensor(gp.hyper.nugget)
    return peer.eval()


def _matrix_flops(work: Callable[[], object]) -> int:
    """The floating-point operations that `work` really spends in products and solves."""
    formulas = {
        torch.ops.aten.linalg_solve_triangular: lambda a, b, **_: a[-1] * math.prod(b),
        torch.ops.aten.baddbmm_: lambda _, a, b, **__: 2 * math.prod(a) * b[-1],
        torch.ops.aten.mv: lambda a, b, **_: 2 * math.prod(a),
    }
    with FlopCounterMode(display=False, custom_mapping=formulas) as counter:
        work()
    return counter.get_total_flops()


def _matrix_multiply_peak(device: Device, side: int) -> float:
    """Operations a second in the fastest of a few square float64 products."""
    matrix = torch.full((side, side), 0.5, dtype=torch.float64, device=device)
    product = torch.empty_like(matrix)
    tries = (
        median_seconds(lambda: torch.mm(matrix, matrix, out=product), device, 1, warm_up=False)
        for _ in range(5)
    )
    return 2 * side**3 / min(tries)
