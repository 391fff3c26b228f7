"""What a simulation ends in, as plain data. Imports no torch, so workers start quickly."""

import errno
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from subprocess import CalledProcessError
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpverify.caveat import Caveat
from gpverify.simulation.tracebacks import user_error
from gpverify.space.arguments import InputSignal

Array = NDArray[np.float64]

_HUGE = 1e6  # times a signal's first value

# What no choice of parameters causes: a full or broken disk, or no file handles left.
_MACHINE = {"ENOSPC", "EDQUOT", "EROFS", "EIO", "ESTALE", "EMFILE", "ENFILE"}
# The same, where the model has passed on only the text of the error, or of another program.
_MACHINE_IN_WORDS = re.compile(
    "|".join(
        [rf"\[Errno {number}\]" for number, name in errno.errorcode.items() if name in _MACHINE]
        + ["No space left on device"]
    )
)
# What one point may cause as well: by taking all memory, or by crashing a program that it talks to.
_RESOURCE = {"ENOMEM", "EAGAIN", "ENETDOWN", "ENETUNREACH", "EHOSTUNREACH"}

Cause = Literal["model", "machine", "resource", "process"]


@dataclass(frozen=True)
class Failure:
    """The simulator raised, crashed or timed out.

    Attributes:
        cause: The "model" itself, or the "machine". It may be either if a "resource" such as
            memory or a pipe failed, or if the "process" was killed at each of several tries.
    """

    message: str
    cause: Cause = "model"

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """The failure that `error` means. A model may have wrapped the machine's in its own."""
        chain: list[BaseException] = []
        link: BaseException | None = error
        while link is not None and link not in chain:
            chain.append(link)
            link = link.__cause__ or link.__context__
        codes = {errno.errorcode.get(e.errno or 0) for e in chain if isinstance(e, OSError)}
        message = user_error(error)
        if codes & _MACHINE or _MACHINE_IN_WORDS.search(message):
            return cls(message, "machine")
        if codes & _RESOURCE or any(map(_lacks_resource, chain)):
            return cls(message, "resource")
        return cls(message)


def _lacks_resource(error: BaseException) -> bool:
    # torch reports a lack of memory as a RuntimeError.
    no_memory = "out of memory" in str(error) or "can't allocate memory" in str(error)
    # Linux ends a program with SIGKILL when memory runs out, and with SIGPIPE at a closed pipe.
    killed = isinstance(error, CalledProcessError) and error.returncode in (-9, -13)
    return no_memory or killed or isinstance(error, MemoryError | ConnectionError)


@dataclass(frozen=True)
class InvalidOutput:
    """The simulator returned something that cannot be scored."""

    message: str


@dataclass(frozen=True, eq=False)
class Recording:
    """A trace as it was returned.

    Attributes:
        time: `(n,)` seconds.
        signals: Each `(n,)`. A vector's components are named "x[0]", "x[1]".
        success: Whether the solver says that it ended as intended; `None` if it did not say.
        dropped: Entries that are no signals, with the reason for each.
        warnings: What the user should know about how it was read.
    """

    time: Array
    signals: dict[str, Array]
    success: bool | None = None
    dropped: dict[str, str] = field(default_factory=dict)
    warnings: tuple[Caveat, ...] = ()

    @property
    def span(self) -> float:
        """Seconds from the first sample to the last."""
        return float(self.time[-1] - self.time[0]) if len(self.time) else 0.0

    @property
    def runs_away(self) -> bool:
        """Whether a signal ends at its largest, growing faster than any exponential."""
        if len(self.time) < 3:
            return False
        with np.errstate(all="ignore"):
            for signal in self.signals.values():
                size = np.abs(signal)
                rates = np.diff(np.log(size[-3:])) / np.diff(self.time[-3:])
                if size[-1] >= size.max() and rates[1] > 1.001 * rates[0] > 0:
                    return True
        return False

    @property
    def blew_up(self) -> bool:
        """Whether it runs away to a size at which only a solver that gives up would stop."""
        sizes = (np.abs(signal) for signal in self.signals.values())
        return self.runs_away and any(x[-1] > _HUGE * max(x[0], 1) for x in sizes)


Outcome = float | dict[str, float] | Recording | Failure | InvalidOutput


def with_inputs(recording: Recording, arguments: Mapping[str, Any]) -> Recording:
    """`recording` with the input signals among `arguments`, unless it has its own of that name."""
    elapsed = recording.time - recording.time[:1]
    inputs = {
        name: signal(elapsed)
        for name, signal in arguments.items()
        if isinstance(signal, InputSignal) and name not in recording.signals
    }
    return replace(recording, signals=recording.signals | inputs) if inputs else recording


def as_float64(array: NDArray[Any]) -> Array:
    """A copy in which a float32 is the decimal that it prints as.

    Otherwise a signal that is clipped at 0.3 would be 0.30000001, and fail `x <= 0.3`.
    """
    if array.dtype != np.float32:
        return array.astype(np.float64)
    distinct, where = np.unique(array, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[where].reshape(array.shape)
