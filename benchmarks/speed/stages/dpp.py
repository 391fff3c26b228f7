"""The k-DPP beside DPPy, on the kernel of 1,000 draws from the paper's entropy distribution."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.cases import paper_result
from benchmarks.speed.peers.script import dppy_draw
from benchmarks.speed.timing import Device, Row, median_seconds, peak_bytes
from gpverify.acquisition.dpp import sample_k_dpp
from gpverify.acquisition.entropy_dpp import ENTROPY_DRAWS


def measure(device: Device, quick: bool) -> list[Row]:
    """Each draw starts from the kernel matrix, as each of the paper's batches does."""
    generator, random = torch.Generator(device).manual_seed(0), np.random.RandomState(0)
    samples, repeats = (100, 1) if quick else (200, 5)
    rows = []
    for dimension in (2, 4):
        kernel = _kernel(dimension, samples, generator)
        matrix, rank = kernel.cpu().numpy(), int(torch.linalg.matrix_rank(kernel, hermitian=True))
        note = (
            f"the kernel of a GP of {samples} samples, numerical rank {rank:,}; "
            f"medians of {repeats}, any decomposition included"
        )
        for k in (5, 50):
            ours = partial(sample_k_dpp, kernel, k, generator)
            seconds = median_seconds(ours, device, repeats)
            peer = median_seconds(partial(dppy_draw, matrix, k, random), "cpu", repeats)
            stage = f"k-DPP, {k} of {len(kernel):,}, {dimension} parameters"
            rows.append(Row(stage, "DPPy", seconds, peer, note, peak_bytes(ours, device)))
    return rows


def _kernel(dimension: int, samples: int, generator: torch.Generator) -> Tensor:
    result = paper_result(dimension, 2e5, samples, generator.device)
    chances, grid = result.map.flatten().to(generator.device), result.grid
    entropy = torch.special.entr(chances) + torch.special.entr(1 - chances)
    drawn = torch.multinomial(entropy, ENTROPY_DRAWS, True, generator=generator)
    points = grid.unit(grid.points(grid.unravel(drawn)))
    return result.surrogate.gps[0].kernel(points, points)
