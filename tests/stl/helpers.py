"""Short ways to score a formula."""

import torch

from gpverify.stl import Specification


def tensors(**signals):
    return {
        name: torch.as_tensor(values, dtype=torch.float64).reshape(-1, 1)
        for name, values in signals.items()
    }


def noise(samples, batch, names="xy", seed=0):
    generator = torch.Generator().manual_seed(seed)
    return {
        name: torch.randn(samples, batch, dtype=torch.float64, generator=generator)
        for name in names
    }


def specify(formula, signals="xyz", *, step=1.0, samples=41, parameters=()):
    return Specification(
        {"r": formula}, signals=list(signals), parameters=parameters, step=step, samples=samples
    )


def robustness(formula, step=1.0, monitor="torch", **signals):
    trace = tensors(**signals)
    samples = len(next(iter(trace.values())))
    specification = specify(formula, trace, step=step, samples=samples)
    return specification.score(trace, {}, monitor=monitor).min().item()
