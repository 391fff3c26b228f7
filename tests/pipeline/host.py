"""A training program's side: its live model, and the state that it must find unchanged."""

import logging
import os
import random
import sys
import warnings

import numpy as np
import torch
from torch import nn

import gpverify

SIZES = {"budget": 12, "initial": 8, "batch": 4}


class Leak(gpverify.System):
    """y' = -gain * rate * y, with the gain in a network. So y(1) = start * exp(-gain * rate)."""

    def __init__(self, gain=1.0):
        self.policy = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Dropout(0.5))
        self.set_gain(gain)

    def set_gain(self, gain):
        nn.init.constant_(self.policy[0].weight, gain)

    def initial(self, p):
        return {"y": p["start"]}

    def derivative(self, t, x, p):
        return {"y": -p["rate"] * self.policy(x["y"][:, None])[:, 0]}


def leak(model):
    box = {"start": (0.5, 1.5, 21), "rate": (0.1, 1.5, 21)}
    return gpverify.Problem(model, box, {"low": "always[1, 1] (y < 0.5)"}, duration=1, step=0.2)


def exact(points, gain=1.0):
    """The robustness at `points` `(n, 2)`, in closed form."""
    return 0.5 - points[:, 0] * torch.exp(-gain * points[:, 1])


def process_state():
    root, numpy_state = logging.getLogger(), np.random.get_state()
    return {
        "torch's generator": hash(tuple(torch.get_rng_state().tolist())),
        "numpy's generator": (hash(numpy_state[1].tobytes()), numpy_state[2:]),
        "Python's generator": hash(random.getstate()),
        "default dtype": torch.get_default_dtype(),
        "default device": torch.get_default_device(),
        "gradient mode": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "autocast": torch.is_autocast_enabled("cpu"),
        "threads": torch.get_num_threads(),
        "matmul precision": torch.get_float32_matmul_precision(),
        "numpy's errors": np.geterr(),
        "logging": (root.level, list(root.handlers), root.manager.disable),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "streams": (sys.stdout, sys.stderr),
        "import path": list(sys.path),
        "directory": (os.getcwd(), os.listdir()),
    }


def model_state(model):
    weights = [
        (id(w), w.tolist(), w.dtype, w.requires_grad, w.grad if w.grad is None else w.grad.tolist())
        for w in model.parameters()
    ]
    return weights, [module.training for module in model.modules()]
