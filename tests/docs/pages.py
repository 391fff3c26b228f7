"""Follows a Markdown page from top to bottom, as a reader would, in the current directory.

- A block is saved as a file if the text before it ends with "`name`:".
- Other `python` blocks run in one namespace, and other `toml` blocks must parse.
- A `console` block holds a command a line. If lines start with "$ ", the others are output.
  A command must exit with 0, or with N if its line ends in "# exits with N".
"""

import os
import re
import runpy
import shlex
import sys
import tomllib
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from tests.workflows.disc import cli

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

_LARGE_EXAMPLES = {"mrac", "mrac-temporal", "autopilot"}
_SHORT_RUN = ["--budget", "10", "--initial", "10", "--no-fused"]
_SET_UP = {"git", "docker", "source", "."}


class Block(NamedTuple):
    language: str
    text: str
    file: str | None


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        named = re.search(r"`([\w./-]+\.\w+)`:\s*\Z", text[: fence.start()])
        saved = named and fence[1] not in ("console", "text", "sh")
        yield Block(fence[1], fence[2], named[1] if saved else None)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    prompted = [line[2:] for line in lines if line.startswith("$ ")]
    return [line for line in prompted or lines if shlex.split(line, comments=True)]


class Reader:
    """Keeps each gpverify command's stdout in `outputs`, and the Python blocks' `names`."""

    def __init__(self, script_options=()):
        self.outputs, self.names = [], {"__name__": "__main__"}
        self._script_options = script_options

    def follow(self, page):
        for block in blocks(page):
            if block.file:
                Path(block.file).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file).write_text(block.text, encoding="utf-8")
            elif block.language == "python":
                exec(compile(block.text, page.name, "exec"), self.names)
            elif block.language == "toml":
                tomllib.loads(block.text)
            elif block.language == "console":
                for line in commands(block.text):
                    self._enter(line)
        return self

    def _enter(self, line):
        stated = re.search(r"# exits with (\d+)$", line)
        words = shlex.split(line, comments=True)
        while words:
            command = list(takewhile(lambda word: word != "&&", words))
            self._run(command, int(stated[1]) if stated else 0)
            words = words[len(command) + 1 :]

    def _run(self, command, status):
        match [command[0].removeprefix(".venv/bin/"), *command[1:]]:
            case ["gpverify", "run", example, *options] if example in _LARGE_EXAMPLES:
                self.outputs.append(
                    cli("run", example, *options, *_SHORT_RUN, status=status).stdout
                )
            case ["gpverify", *arguments]:
                self.outputs.append(cli(*arguments, status=status).stdout)
            case ["python" | "python3", "-m", "venv", *_]:
                pass
            case ["python" | "python3", "-m", *module]:
                self._run(module, status)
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
            case ["cd", "gpverify"] if not Path("gpverify").exists():
                pass  # into the clone, for which this directory stands
            case ["cd", directory]:
                os.chdir(directory)
            case [program, *_]:
                assert program in _SET_UP, f"no rule for the command {command}"
