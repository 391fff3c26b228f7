"""Follows a Markdown page from top to bottom, as a reader would, in the current directory.

- A block is saved as a file if the text before it ends with "`name`:".
- Other `python` blocks run in one namespace. One that comes before any import is a fragment, and
  need only compile. Other `toml` blocks must parse.
- A `console` or `sh` block holds a command a line. If lines start with "$ ", the others are output.
  A command must exit with 0, or with N if its line ends in "# exits with N".

Commands are run, the examples with a small budget and no command with over two workers.
These are only checked:

- against the program's own parser: benchmarks, a command that names a cluster or a GPU, and one
  whose line ends in a comment "# needs ...";
- against the Makefile and pyproject.toml: `make` and `pip install`; `pytest`, for its paths;
- not at all: shell completion, and the commands in `_SET_UP`.
"""

import os
import re
import runpy
import shlex
import sys
import tomllib
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import typer.main

from gpverify.cli import app
from tests.workflows.disc import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

SHELLS = ("console", "sh", "shell", "bash")

_LARGE_EXAMPLES = {"mrac", "mrac-temporal", "autopilot"}
_SHORT_RUN = ["--budget", "10", "--initial", "10", "--no-fused"]
_ONE_BATCH = ["--budget", "60", "--initial", "60", "--no-fused"]
_SET_UP = {"git", "docker", "source", "."}


class Block(NamedTuple):
    language: str
    text: str
    file: str | None


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        named = re.search(r"`([\w./-]+\.\w+)`:\s*\Z", text[: fence.start()])
        saved = named and fence[1] not in ("text", *SHELLS)
        yield Block(fence[1], fence[2], named[1] if saved else None)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    prompted = [line[2:] for line in lines if line.startswith("$ ")]
    return [line for line in prompted or lines if shlex.split(line, comments=True)]


def parse(name, *arguments):
    """Hand a command's arguments to gpverify's parser, without running the command."""
    known = typer.main.get_command(app).commands
    assert name in known, f"gpverify has no command {name}"
    try:
        known[name].make_context(name, list(arguments))
    except Exception as error:
        raise AssertionError(f"gpverify {name}: {error}") from error


def parse_benchmark(module, arguments):
    try:
        import_module(f"{module}.__main__").command_line().parse_args(arguments)
    except SystemExit as error:
        raise AssertionError(f"{module} refuses {arguments}") from error


def needs_hardware(arguments):
    return any(word.startswith(("--cluster", "cuda", "--device=cuda")) for word in arguments)


def few_workers(arguments):
    before = ["", *arguments]
    return [min(int(w), 2) if before[n] == "--workers" else w for n, w in enumerate(arguments)]


class Reader:
    """Keeps the Python blocks' `names`, the `outputs` of the gpverify commands that were run, and
    the commands that were only `parsed`."""

    def __init__(self, script_options=()):
        self.outputs, self.names = [], {"__name__": "__main__"}
        self.parsed, self._script_options, self._imported = [], script_options, False

    def follow(self, page):
        for block in blocks(page):
            if block.file:
                Path(block.file).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file).write_text(block.text, encoding="utf-8")
            elif block.language == "python":
                code = compile(block.text, page.name, "exec")
                self._imported |= bool(re.search(r"^(from|import) ", block.text, re.MULTILINE))
                if self._imported:
                    exec(code, self.names)
            elif block.language == "toml":
                tomllib.loads(block.text)
            elif block.language in SHELLS:
                for line in commands(block.text):
                    self._enter(line)
        return self

    def _enter(self, line):
        stated = re.search(r"# exits with (\d+)$", line)
        words = shlex.split(line, comments=True)
        while words:
            command = list(takewhile(lambda word: word != "&&", words))
            self._run(command, int(stated[1]) if stated else 0, "# needs " in line)
            words = words[len(command) + 1 :]

    def _run(self, command, status, cannot_run):
        match [command[0].removeprefix(".venv/bin/"), *command[1:]]:
            case ["gpverify", "--install-completion" | "--show-completion", *_]:
                pass
            case ["gpverify", *arguments] if cannot_run or needs_hardware(arguments):
                parse(*arguments)
                self.parsed.append(command)
            case ["gpverify", "run", example, *options] if example in _LARGE_EXAMPLES:
                self.outputs.append(
                    cli("run", example, *options, *_SHORT_RUN, status=status).stdout
                )
            case ["gpverify", "run", "pendulum", *options] if "--budget" not in options:
                self.outputs.append(
                    cli("run", "pendulum", *_ONE_BATCH, *options, status=status).stdout
                )
            case ["gpverify", *arguments]:
                self.outputs.append(cli(*few_workers(arguments), status=status).stdout)
            case ["python" | "python3", "-m", "venv", *_]:
                pass
            case ["python" | "python3", "-m", module, *arguments] if "benchmarks." in module:
                parse_benchmark(module, arguments)
                self.parsed.append(command)
            case ["python" | "python3", "-m", *module]:
                self._run(module, status, cannot_run)
            case ["python" | "python3", script, *arguments]:
                with patch.object(sys, "argv", [script, *arguments, *self._script_options]):
                    runpy.run_path(script, run_name="__main__")
            case ["make", *targets]:
                known = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
                assert {target for target in targets if "=" not in target} <= set(known), command
            case ["pip", "install", *arguments]:
                project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                for extras in re.findall(r"(?:\.|gpverify)\[(.*?)\]", " ".join(arguments)):
                    assert set(extras.split(",")) <= set(project["optional-dependencies"]), command
            case ["pytest", *paths]:
                assert all((ROOT / path).exists() for path in paths), command
            case ["cd", "gpverify"] if not Path("gpverify").exists():
                pass  # into the clone, for which this directory stands
            case ["cd", directory]:
                os.chdir(directory)
            case [program, *_]:
                assert program in _SET_UP, f"no rule for the command {command}"
