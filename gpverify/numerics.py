"""Random streams, exact binomial bounds, and a numerical context of our own."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betaincinv
from torch import Tensor

CPU = torch.device("cpu")

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """No gradients, inference mode or autocast, whatever a training loop has switched on."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def stream(seed: int, purpose: str, step: int, device: torch.device) -> torch.Generator:
    """A generator that depends on its arguments alone, so that a resumed run repeats its draws."""
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), step])
    return torch.Generator(device).manual_seed(int(sequence.generate_state(1, np.uint64)[0]))


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """float64 draws from [0, 1), on the generator's device."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def sobol(count: int, dimension: int, generator: torch.Generator) -> Tensor:
    """The first `(count, dimension)` points of a Sobol sequence that `generator` scrambles."""
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        return engine.draw(count, dtype=torch.float64).to(generator.device)


def in_blocks(work: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """`work` on `size` of the `rows` at a time, joined.

    The output is allocated once. Small results kept between large temporaries would fragment the
    heap, by gigabytes over a map.
    """
    first = work(rows[:size])
    joined = first.new_empty((len(rows), *first.shape[1:]))
    joined[:size] = first
    for start in range(size, len(rows), size):
        joined[start : start + size] = work(rows[start : start + size])
    return joined


def priority_sample(sizes: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Choose `count` of the items without repeats, favouring those with large `sizes` `(m,)`.

    Returns their positions and factors `(count,)`: a sum over the chosen items, each times its
    factor, is unbiased for the sum over all (Duffield, Lund and Thorup 2007). Item i has the
    priority sizeᵢ / uniformᵢ and the factor max(1, τ / sizeᵢ), where τ is the highest left out.
    """
    if len(sizes) <= count:
        return torch.arange(len(sizes), device=sizes.device), torch.ones_like(sizes)
    sizes = sizes.clamp(min=1e-300)
    priorities, chosen = (sizes / (1 - uniform(sizes.shape, generator))).topk(count + 1)
    return chosen[:-1], (priorities[-1] / sizes[chosen[:-1]]).clamp(min=1)


def clopper_pearson(hits: int, trials: int, confidence: float = 0.95) -> tuple[float, float]:
    """The two-sided interval on a rate seen as `hits` of `trials`; (0, 1) with no trials."""
    tail = (1 - confidence) / 2
    low = float(betaincinv(hits, trials - hits + 1, tail)) if hits else 0.0
    high = float(betaincinv(hits + 1, trials - hits, 1 - tail)) if hits < trials else 1.0
    return low, high
