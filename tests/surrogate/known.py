"""Problems whose answers are known, and a dense GP in numpy to compare with."""

import numpy as np
import torch
from scipy.spatial.distance import squareform
from scipy.special import gamma, kv

from gpverify import Problem, Verifier
from gpverify.data.samples import Samples
from gpverify.gp.hyperparameters import Hyperparameters
from gpverify.stl.clauses import Column
from gpverify.surrogate.model import ComponentSpec, Surrogate

CPU = torch.device("cpu")
KERNELS = ("matern32", "matern52", "squared-exponential")
RADIAL = {"radial": True, "metric_offdiag": (0.5,)}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def scattered(count, dimension=2, seed=0):
    return torch.rand((count, dimension), generator=seeded(seed), dtype=torch.float64)


def box(*shape):
    return Problem(None, {f"p{axis}": (0, 1, points) for axis, points in enumerate(shape)})


def every_point(grid):
    return grid.points(grid.unravel(torch.arange(grid.size)))


def wave(points):
    """Satisfied below a wavy line, which is about 55 % of the box."""
    return 0.503 + 0.2 * (5 * points[:, 0]).sin() - points[:, -1]


def disc(points, centre=0.45, radius=0.31):
    """Satisfied outside a disc."""
    return (points - centre).norm(dim=1) - radius


def hyper(dimension=2, scale=0.4, **changes):
    scales = tuple(scale * (1 + 0.3 * axis) for axis in range(dimension))
    usual = {"kernel": "matern52", "lengthscales": scales, "nugget": 1e-6}
    return Hyperparameters(**usual | changes)


def shapes(dimension):
    """Changes to `hyper` for a product kernel, a radial one and a tilted one."""
    metric_offdiag = np.linspace(0.5, -0.3, dimension * (dimension - 1) // 2).tolist()
    return [{}, {"radial": True}, {"radial": True, "metric_offdiag": tuple(metric_offdiag)}]


def surrogate_of(grid, functions, count, **changes):
    """A GP for each function, on up to `count` random grid points, with nothing fitted."""
    points = grid.points(grid.quantiles(scattered(count, grid.dimension), widen=torch.inf))
    points = points.unique(dim=0)
    scores = torch.stack([function(points) for function in functions], 1)
    samples = Samples.scored(points, scores, [Column(f"r{i}") for i in range(len(functions))])
    components = [
        ComponentSpec((i,), (1.0,), hyper(grid.dimension, **changes)) for i in range(len(functions))
    ]
    return Surrogate(grid, samples, components)


def finish(verifier, simulate):
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, simulate(points))
    return verifier


def searched(problem, simulate, **options):
    options = {"budget": 60, "batch": 10, "device": "cpu"} | options
    return finish(Verifier(problem, **options), simulate)


def mislabelled(result, simulate):
    truth = simulate(every_point(result.grid)) > 0
    return float(((result.map.flatten() > 0.5) != truth).double().mean())


def dense_kernel(left, right, hyper):
    """The Matérn kernel from its definition by Bessel functions."""
    distance = (left.numpy()[:, None] - right.numpy()) / hyper.lengthscales
    if hyper.metric_offdiag:
        distance = distance + distance @ squareform(hyper.metric_offdiag)
    distance = np.linalg.norm(distance, axis=2, keepdims=True) if hyper.radial else abs(distance)
    if hyper.kernel == "squared-exponential":
        return np.exp(-0.5 * (distance**2).sum(-1))
    order = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}[hyper.kernel]
    scaled = np.sqrt(2 * order) * distance.clip(1e-30)
    return (2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled)).prod(-1)


def dense_data(values, hyper):
    """Targets and their noise variances."""
    values = bent = values.numpy()
    if hyper.warp_scale:
        bent = np.arcsinh((values - hyper.centre) / hyper.warp_scale)
        bent = bent - np.arcsinh(-hyper.centre / hyper.warp_scale)
    return bent / hyper.amplitude, hyper.nugget + hyper.noise_coef * np.arcsinh(
        values / hyper.noise_scale
    ) ** 2


def dense_posterior(inputs, values, hyper, points):
    """The latent mean and covariance at `points`."""
    targets, noise = dense_data(values, hyper)
    cross = dense_kernel(points, inputs, hyper)
    gain = np.linalg.solve(dense_kernel(inputs, inputs, hyper) + np.diag(noise), cross.T).T
    return gain @ targets, dense_kernel(points, points, hyper) - gain @ cross.T
