"""Short ways to simulate points and to watch processes."""

import time

import psutil
import torch

from gpverify import Execution
from gpverify.data.samples import Samples
from gpverify.simulation.factory import open_simulator

CPU = torch.device("cpu")


def opened(problem, notify=lambda warning: None, **execution):
    return open_simulator(problem, Execution(**execution), CPU, notify)


def points(rows):
    rows = torch.as_tensor(rows, dtype=torch.float64, device=CPU)
    return rows.reshape(len(rows), -1)


def in_order(parts, rows):
    """The samples of `parts` in the order of `rows`, each of which they must hold once."""
    samples = Samples.concat(list(parts))
    found = {tuple(point): row for row, point in enumerate(samples.points.tolist())}
    assert len(found) == len(samples) == len(rows)
    return samples[torch.tensor([found[tuple(row)] for row in points(rows).tolist()], device=CPU)]


def simulate(problem, rows, notify=lambda warning: None, **execution):
    with opened(problem, notify, **execution) as simulator:
        return in_order(simulator.run(points(rows)), rows)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
