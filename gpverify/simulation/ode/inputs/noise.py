"""A `System`'s noise: a pure function of the seed, the noise's name and a count of time.

So a draw is the same in any batch, on any path and on any device. The kernel's noise.h repeats
this file.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpverify.errors import InputError, one_of, whole

KINDS = ("white", "normal", "uniform")

_WORD = 2**32 - 1
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@dataclass(frozen=True)
class Noise:
    """One entry of `System.noise`.

    Attributes:
        shape: `()`, or `(components,)`.
        stream: Tells it from the model's other noises. It comes from the name, so that adding a
            noise leaves the others as they were.
    """

    kind: str
    shape: tuple[int, ...]
    stream: int

    def draws(self, seeds: Tensor, first: int, count: int) -> Tensor:
        """Draws `(count, *shape, batch)` from the `first` on, of variance 1 or uniform on [0, 1).

        Args:
            seeds: `(batch,)` whole numbers, in the precision that the draws should have.
        """
        counters = torch.arange(first, first + count, device=seeds.device)[:, None, None]
        components = torch.arange(math.prod(self.shape), device=seeds.device)[:, None]
        a, b = threefry(seeds.detach().long() & _WORD, self.stream, counters, components)
        if self.kind == "uniform":
            values = (a >> 8).double() * 2.0**-24  # exact in float32 too
        else:  # Box and Muller's transform
            radius = (-2 * ((a.double() + 0.5) * 2.0**-32).log()).sqrt()
            values = radius * (b.double() * (2.0**-31 * math.pi)).cos()
        return values.to(seeds.dtype).reshape(count, *self.shape, -1)


def threefry(key: Tensor, stream: int, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), on 32-bit words held in int64.

    The key is `(key, stream)`, and the counter is `(first, second)`.
    """
    keys = (key, stream, key ^ stream ^ 0x1BD11BDA)
    a, b = (first + key) & _WORD, (second + stream) & _WORD
    for group in range(1, 6):
        for by in _ROTATIONS[(group - 1) % 2]:
            a = (a + b) & _WORD
            b = ((b << by) & _WORD | b >> (32 - by)) ^ a
        a, b = (a + keys[group % 3]) & _WORD, (b + keys[(group + 1) % 3] + group) & _WORD
    return a, b


def read_noise(declared: Mapping[str, Any], title: str) -> dict[str, Noise]:
    """The checked entries of `System.noise`, which messages call `title`."""
    noises = {}
    for name, entry in declared.items():
        kind, *size = [entry] if isinstance(entry, str) else entry
        if len(size) > 1:
            raise InputError(
                f'{title}: "{name}" must be a kind, or a kind and a size: ("white", 3)'
            )
        one_of(kind, f"kind of noise in {title}", KINDS)
        shape = tuple(whole(count, f'the size of "{name}" in {title}', least=1) for count in size)
        noises[name] = Noise(kind, shape, zlib.crc32(name.encode()))
    return noises
