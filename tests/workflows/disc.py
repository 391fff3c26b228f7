"""A cheap problem with a known answer: satisfied inside a disc."""

import csv
import json
import math
import textwrap
from contextvars import ContextVar

from typer.testing import CliRunner

from gpverify import Problem
from gpverify.cli import app

BOX = {"x": (-1, 1, 21), "y": (-1, 1, 31)}
SIZES = {"budget": 12, "initial": 8, "batch": 2, "method": "random"}
FLAGS = ("--budget", 12, "--initial", 8, "--batch", 2, "--method", "random")

PARAMETERS = """
[parameters]
x = { low = -1, high = 1, points = 21 }
y = { low = -1, high = 1, points = 31 }
"""


def disc(point):
    return 0.77 - math.hypot(point["x"], point["y"])


class Counting:
    """`model`, keeping the points that it was called with. Raises `stop` at call `stop_at`.

    It stands for a machine and not for a model, so a run folder sees none of these values.
    """

    def __init__(self, model=disc, stop_at=None, stop=KeyboardInterrupt):
        self._unseen = ContextVar("unseen", default=(model, stop_at, stop, []))

    def __call__(self, point):
        model, stop_at, stop, calls = self._unseen.get()
        if len(calls) == stop_at:
            raise stop
        calls.append(tuple(point.values()))
        return model(point)

    @property
    def calls(self):
        return self._unseen.get()[-1]

    @property
    def problem(self):
        return Problem(self, BOX)


def write_problem(folder, body="return 0.77 - math.hypot(x, y)", more="", parameters=PARAMETERS):
    """A problem file whose function has this `body`, and counts its calls in calls.txt."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(
        "import math, os, pathlib\n\n"
        "def run(point):\n"
        "    x, y = point['x'], point['y']\n"
        "    log = pathlib.Path(__file__).with_name('calls.txt')\n"
        "    with log.open('a') as file:\n"
        "        print(x, y, file=file)\n" + textwrap.indent(textwrap.dedent(body), "    ") + "\n"
    )
    path = folder / "disc.toml"
    path.write_text(f'[model]\nfunction = "model.py:run"\n{parameters}{more}')
    return path


def calls(folder):
    path = folder / "calls.txt"
    return path.read_text().splitlines() if path.exists() else []


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def cli(*arguments, status=0):
    """Run a command in this process, and require its exit status."""
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    assert "Traceback" not in outcome.output
    return outcome


def cli_json(*arguments, status=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(cli(*arguments, "--json", status=status).stdout, parse_constant=refuse)
