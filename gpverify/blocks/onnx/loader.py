"""The one entry to this package, which imports `onnx` only when it is called."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from torch import nn

from gpverify.errors import InputError


def load_onnx(
    path: str | os.PathLike[str], *, outputs: str | Sequence[str] | None = None
) -> nn.Module:
    """An ONNX network as a torch module, which maps `(batch, n)` to `(batch, m)`.

    Each row holds one input or output of the network, flattened, whatever shape and batch the file
    declares. Several inputs are given in the file's order, and several outputs come as a tuple.
    The module works in the precision and on the device of its input, and passes gradients.

    Args:
        outputs: The name of the one output to compute, or those of several. By default, all.
    """
    if find_spec("onnx") is None:
        raise InputError('reading ONNX needs the onnx package: pip install "gpverify[onnx]"')
    from gpverify.blocks.onnx.reader import read

    file = Path(path).expanduser()
    try:
        return read(file, [outputs] if isinstance(outputs, str) else outputs or None).eval()
    except OSError as error:
        hint = f"; for a file beside the model, write Path(__file__).with_name({file.name!r})"
        reason = f"{error.strerror}{'' if file.is_absolute() else hint}"
        raise InputError(f"cannot read {file.absolute()}: {reason}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
