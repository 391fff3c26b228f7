"""The whole time loop in native code, on a CPU.

Each thread takes a block of points from the first step to the last. The block stays in its cache,
and neither Python nor another thread is waited for on the way.
"""

import ctypes
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from gpverify.simulation.kernel.compiling import Compiled
from gpverify.simulation.kernel.tape import Tape, player
from gpverify.simulation.ode.adapter import Hooks, Tensors, batch_of
from gpverify.simulation.ode.loop import Sources, one_thread
from gpverify.simulation.ode.rk4 import LANES, TIMES, timetables
from gpverify.simulation.ode.time_grid import Clock

_CACHE_BYTES = 2**18
_CHUNK_BYTES, _CHUNK_ROWS = 2**25, 2**12  # for each thread
_QUICK_SECONDS = 0.05
_PROCESS = os.getpid()  # OpenMP's threads do not survive a fork
_MOST_GROUPS = 7  # of `LANES` points in a block; a power of two would crowd a few cache sets


class _Job(ctypes.Structure):
    """native.cpp's `Job`."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for names in (
            ("slab", "traces", "timetable", "signals", "desks"),
            ("desk_count", "threads", "rows", "width", "block_width", "times_width"),
            ("signal_count", "first", "stop", "last", "split", "period", "flush"),
        )
        for name in names
    )


class _Desk(NamedTuple):
    words: list[int]  # native.cpp's `Desk`
    tapes: list[Tape]  # own the memory that those point to


class NativeLoop:
    """Marches with kernels that were compiled to run on one thread.

    All values sit in one *slab* `(rows, points)`: the taint, states, parameters, then outputs.
    Raises `NotRecordable` if a kernel needs Python.
    """

    def __init__(
        self, hooks: Hooks, parameters: int, advance: Compiled, update: Compiled | None = None
    ) -> None:
        self._hooks = hooks
        self._advance, self._update = _owning(advance), update and _owning(update)
        states, outputs = hooks.shapes["initial"], hooks.shapes["outputs"]
        self._shapes = [(), *states.values(), *[()] * parameters, *outputs.values()]
        self._inputs = 1 + len(states) + parameters
        places = [*range(1, 1 + len(states)), *range(self._inputs, len(self._shapes))]
        self._places = dict(zip([*states, *outputs], places, strict=True))
        self._starts = [0, *accumulate(map(math.prod, self._shapes))]
        self._fixed = advance.rows or (update and update.rows)
        first = self._desk(self._fixed or LANES)
        self._desks = {self._fixed or LANES: [first]}
        self._most_rows = self._fixed or LANES * self._fitting_groups(first.tapes)

    def __call__(self, p: Tensors, clock: Clock, sources: Sources) -> tuple[list[Tensor], Tensor]:
        """See `Loop`."""
        count = batch_of(p)
        x, tainted = self._hooks.start(p)
        known = torch.vstack([tainted, *x.values(), *p.values()])
        with one_thread(count <= self._most_rows or os.getpid() != _PROCESS):
            rows = self._fixed or self._block_rows(count, torch.get_num_threads())
            slab = known.new_zeros((self._starts[-1], count + -count % rows))
            slab[: len(known), :count], slab[: len(known), count:] = known, known[:, -1:]
            signals = [self._starts[self._places[name]] + (row or 0) for name, row in sources]
            traces = self._march(slab, rows, clock, signals)
        return list(traces), slab[: len(known) - len(p)].isfinite().all(0)

    def _march(self, slab: Tensor, rows: int, clock: Clock, signals: list[int]) -> Tensor:
        """Take `slab` to the last sample in blocks of `rows`, and trace its rows `signals`."""
        threads, item, points = torch.get_num_threads(), slab.element_size(), slab.shape[1]
        traces = slab.new_empty((len(signals), clock.samples, points))
        # Taken out while in use, so that a caller on another thread makes its own.
        desks = self._desks.pop(rows, [])
        desks += [self._desk(rows) for _ in range(len(desks), min(threads, points // rows))]
        tables = _words(signals), _words([word for desk in desks for word in desk.words])
        job = _Job(
            slab=slab.data_ptr(),
            traces=traces.data_ptr(),
            signals=tables[0].data_ptr(),
            signal_count=len(signals),
            desks=tables[1].data_ptr(),
            desk_count=len(desks),
            threads=threads,
            rows=len(slab),
            width=points * item,
            block_width=rows * item,
            times_width=TIMES * item,
            last=clock.last,
            split=clock.split,
            period=clock.stride * clock.split,
        )
        ticks = 1
        for table in timetables(clock, slab.dtype, slab.device):
            while len(table):
                now, table, started = table[:ticks], table[ticks:], time.perf_counter()
                job.timetable, job.first, job.stop = now.data_ptr(), job.stop, job.stop + len(now)
                # The first step starts at the number after 0, where `t > 0` must hold. And a
                # model can have a use for float32's subnormals, which begin at 1e-38.
                job.flush = job.first > 0 and slab.dtype == torch.float64
                if player().march(ctypes.byref(job)):
                    raise RuntimeError("an operation of the model raised an error")
                # Python sees Ctrl-C only between calls.
                if len(now) == ticks and time.perf_counter() - started < _QUICK_SECONDS:
                    ticks *= 4
        self._desks[rows] = desks
        return traces

    def chunk(self, row_bytes: int) -> int:
        """The most points to simulate at once: their traces are scored before they go cold."""
        blocks = max(1, min(_CHUNK_BYTES // row_bytes, _CHUNK_ROWS) // self._most_rows)
        return self._most_rows * blocks * torch.get_num_threads()

    def _block_rows(self, count: int, threads: int) -> int:
        """Points in a block, such that every thread has as many blocks."""
        blocks = threads * math.ceil(count / (threads * self._most_rows))
        return LANES * math.ceil(count / (blocks * LANES))

    def _fitting_groups(self, tapes: list[Tape]) -> int:
        """Of `LANES` points: as many as fit in a core's cache, or repay reading the weights."""
        kernels = filter(None, (self._update, self._advance))
        shared = _storages([constant for kernel in kernels for constant in kernel.constants])
        used = _storages([tensor for tape in tapes for tensor in tape.tensors])
        own = sum(size for address, size in used.items() if address not in shared)
        return max(1, min(_MOST_GROUPS, max(_CACHE_BYTES, sum(shared.values())) // own))

    def _desk(self, rows: int) -> _Desk:
        """Record a step on a new block of `rows` points."""
        hooks, tapes = self._hooks, [Tape(), Tape(), Tape()]
        update, advance, commit = tapes
        block = torch.empty((self._starts[-1], rows), dtype=hooks.dtype, device=hooks.device)
        times = block.new_empty(TIMES)
        advance.tensors += [block, times]
        parts = zip(block.split([math.prod(s) for s in self._shapes]), self._shapes, strict=True)
        values = [part if shape else part[0] for part, shape in parts]
        inputs = [times[:6], *values[: self._inputs]]

        def places(method: str) -> list[Tensor]:
            return [values[self._places[name]] for name in hooks.shapes[method]]

        if self._update is not None:
            _store(update, [*places("update"), values[0]], update.record(self._update, *inputs))
        results, later = advance.record(self._advance, *inputs), len(hooks.shapes["derivative"])
        _store(advance, places("outputs"), results[later:])
        _store(commit, places("derivative"), results[:later])
        return _Desk([block.data_ptr(), times.data_ptr(), *map(Tape.address, tapes)], tapes)


def _owning(kernel: Compiled) -> Compiled:
    """`kernel` on copies of its constants: the user's may move, as `share_memory_` makes them."""
    copies = [
        c.new_empty(0).set_(c.untyped_storage().clone(), c.storage_offset(), c.shape, c.stride())
        for c in kernel.constants
    ]
    return replace(kernel, constants=copies)


def _store(tape: Tape, places: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    """Add the copying of `results` to `places`, as if all at once."""
    block, results = _storages(places), list(results)
    for index, (place, result) in enumerate(zip(places, results, strict=True)):
        if _storages([result]) == block:  # an old value, which an earlier copy could overwrite
            results[index] = torch.empty_like(place)
            tape.copy(results[index], result)
    for place, result in zip(places, results, strict=True):
        tape.copy(place, result)


def _storages(tensors: Sequence[Tensor]) -> dict[int, int]:
    """The bytes of each allocation under `tensors`, by its address."""
    return {(storage := t.untyped_storage()).data_ptr(): storage.nbytes() for t in tensors}


def _words(numbers: list[int]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.int64, device="cpu")
