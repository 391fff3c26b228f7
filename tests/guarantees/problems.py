import torch

from gpverify import Problem, Verifier


def mapped(robustness, parameters, budget, **keywords):
    """The problem, and the result of a search that calls `robustness` with batches `(n, d)`."""
    problem = Problem(None, parameters, budget=budget, **keywords)
    verifier = Verifier(problem, device="cpu", batch=10)
    while not verifier.done:
        points = verifier.ask()
        verifier.tell(points, robustness(points))
    return problem, verifier.result(full_map=problem.grid.dimension < 3)


def seeded(seed):
    return torch.Generator().manual_seed(seed)
