"""Import this before GPyTorch or BoTorch, so that they load without a warning.

Both import linear_operator, whose conjugate gradients are decorated with `torch.jit.script` (as
of 0.6.1). Since torch 2.14 that prints a FutureWarning, which a user can do nothing about.
"""

import warnings
from importlib import import_module

import torch  # noqa: F401  # before the block, whose end would undo the filters that torch adds

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r"`torch\.jit\.script` is")
    import_module("linear_operator")
