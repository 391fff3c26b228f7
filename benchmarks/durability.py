"""Kill a run at random moments, and compare what it ends with against an unbroken run.

    python benchmarks/durability.py [--kills 20] [--seed 0]

Exits with 1 unless the samples are the same and no kill cost more than one simulation.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SECONDS = 0.05  # that a simulation takes
BUDGET_PER_KILL = 5

MODEL = f"""
import math, os, time

def run(point):
    with open(os.environ["CALLS"], "a") as calls:
        print(point, file=calls)
    time.sleep({SECONDS})
    x, y = point["x"], point["y"]
    return {{"ring": 0.8 - math.hypot(x, y), "wave": y + 0.5 + 0.2 * math.sin(5 * x)}}
"""

PROBLEM = """
[model]
function = "model.py:run"

[parameters]
x = { low = -1, high = 1, points = 101 }
y = { low = -1, high = 1, points = 101 }
"""


class Job:
    """One run folder, and the log of every simulation that was started for it."""

    def __init__(self, root: Path, name: str, budget: int) -> None:
        self.folder, self._log = root / name, root / f"{name}.calls"
        self._log.touch()
        self._command = [sys.executable, "-m", "gpverify", "run", str(root / "problem.toml")]
        self._command += ["--out", str(self.folder), "--budget", str(budget)]

    def start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | {"CALLS": str(self._log)}
        return subprocess.Popen(self._command, env=environment, stdout=subprocess.DEVNULL)

    def finish(self) -> None:
        if status := self.start().wait():
            sys.exit(f"gpverify exited with {status}")

    def started(self) -> list[str]:
        return self._log.read_text().splitlines()

    def kill_after(self, simulation: int, delay: float) -> bool:
        """Go on until `delay` seconds after that simulation starts. False if the run ended."""
        process, before = self.start(), len(self.started())
        while process.poll() is None:
            started = self.started()
            if len(started) > before and len(set(started)) >= simulation:
                time.sleep(delay)
                break
            time.sleep(0.005)
        running = process.poll() is None
        process.kill()
        process.wait()
        return running


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    budget, draw = BUDGET_PER_KILL * options.kills, random.Random(options.seed)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        (root / "model.py").write_text(MODEL)
        (root / "problem.toml").write_text(PROBLEM)
        unbroken, killed = Job(root, "unbroken", budget), Job(root, "killed", budget)
        unbroken.finish()
        # A delay of up to two simulations also reaches the writes and the choice of a batch.
        distinct = len(set(unbroken.started()))  # a run simulates a few points twice
        moments = sorted(draw.sample(range(1, distinct - 2), options.kills))
        kills = sum(killed.kill_after(n, draw.uniform(0, 2 * SECONDS)) for n in moments)
        killed.finish()
        same = {
            file: (killed.folder / file).read_bytes() == (unbroken.folder / file).read_bytes()
            for file in ("samples.csv", "probability.npy")
        }
        repeats = len(killed.started()) - len(unbroken.started())
    print(f"{budget} simulations, {kills} kills, {repeats} simulations repeated")
    for file, equal in same.items():
        print(f"{file}: {'identical' if equal else 'DIFFERENT'}")
    sys.exit(0 if same["samples.csv"] and kills == options.kills and repeats <= kills else 1)


if __name__ == "__main__":
    main()
