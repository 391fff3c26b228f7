"""Importing a user's model with the modules beside it."""

import os
import shutil
import subprocess
import sys

import cloudpickle
import pytest

from gpverify import InputError, System
from gpverify.io.problem.model_loader import load_model


def write(folder, **sources):
    for name, source in sources.items():
        path = folder / f"{name.replace('__', '/').replace('INIT', '__init__')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    return folder


def function(folder):
    return load_model("function", "model.py:run", folder)[0]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("statement", "value"),
    [
        ("import helper", "helper.K"),
        ("import math, helper as h", "h.K * math.cos(0)"),
        ("from helper import K as k", "k"),
        ("from . import helper", "helper.K"),
        ("from .helper import K", "K"),
        ("import package.inner", "package.inner.K"),
        ("import package.inner as inner", "inner.K"),
        ("from package import inner", "inner.K"),
        ("from plain.inner import K", "K"),
    ],
)
def test_siblings_are_imported_without_a_trace(tmp_path, statement, value, lazy):
    top, inside = ("", statement) if lazy else (statement, "")
    write(
        tmp_path,
        model=f"{top}\ndef run(p):\n    {inside}\n    return {value}",
        helper="K = 3",
        package__INIT="from .deep import *",
        package__deep="from helper import K",
        package__inner="from . import K",
        plain__inner="from helper import K",
        unused="",
    )
    path = list(sys.path)
    run, files = load_model("function", "model.py:run", tmp_path)
    assert run({}) == 3
    assert sys.path == path
    assert not {"model", "helper", "package", "plain"} & sys.modules.keys()
    assert files[0] == tmp_path / "model.py"
    assert tmp_path / "helper.py" in files
    assert tmp_path / "unused.py" not in files
    assert not list(tmp_path.rglob("__pycache__"))


LAZY = "def run(p):\n    import helper\n    return helper.K"


def test_equal_names_in_two_folders_do_not_collide(tmp_path):
    one, two = (function(write(tmp_path / k, model=LAZY, helper=f"K = {k}")) for k in "12")
    assert (one({}), two({}), one({})) == (1, 2, 1)


def test_edit_is_seen_even_with_the_same_size_and_time(tmp_path):
    before = function(write(tmp_path, model=LAZY, helper="K = 1"))
    stamp = (tmp_path / "helper.py").stat().st_mtime_ns
    write(tmp_path, helper="K = 2")
    os.utime(tmp_path / "helper.py", ns=(stamp, stamp))
    assert (function(tmp_path)({}), before({})) == (2, 1)


def test_data_beside_the_model_is_read_again(tmp_path):
    write(
        tmp_path,
        model="import pathlib\nK = pathlib.Path(__file__ + '.k').read_text()\nrun = K.count",
    )
    for text in ("a", "aa"):
        (tmp_path / "model.py.k").write_text(text)
        assert function(tmp_path)("a") == len(text)


def test_libraries_win_over_the_model_itself_and_over_plain_folders(tmp_path):
    write(tmp_path, json="import json, csv\nrun = lambda p: (json.dumps(p), csv.QUOTE_ALL)")
    (tmp_path / "csv").mkdir()
    assert load_model("function", "json.py:run", tmp_path)[0]({}) == ("{}", 1)


def test_modules_beside_the_problem_file_are_found(tmp_path):
    write(tmp_path, models__model=LAZY, helper="from models.gain import K", models__gain="K = 4")
    assert load_model("function", "models/model.py:run", tmp_path)[0]({}) == 4


def test_dynamic_imports_work_while_loading(tmp_path):
    model = f"""
import importlib, sys
sys.path.insert(0, {str(tmp_path / "lib")!r})
import far
near = importlib.import_module("near")
def run(p): return near.K + far.K
"""
    path = list(sys.path)
    write(tmp_path, model=model, near="K = 1", lib__far="K = 2")
    run, files = load_model("function", "model.py:run", tmp_path)
    assert (run({}), sys.path) == (3, path)
    assert {file.name for file in files} == {"model.py", "near.py", "far.py"}
    assert not {"near", "far"} & sys.modules.keys()


def test_script_code_is_no_part_of_the_model(tmp_path):
    write(tmp_path, model="run = abs\nif __name__ == '__main__':\n    import plots", plots="")
    assert load_model("function", "model.py:run", tmp_path) == (abs, [tmp_path / "model.py"])


def test_installed_module(tmp_path):
    assert load_model("function", "os.path:basename", tmp_path)[0] is os.path.basename


def test_model_travels_to_a_process_without_its_files(tmp_path):
    model = """
from __future__ import annotations
from dataclasses import dataclass
import eager

@dataclass
class Gains:
    k: int = eager.K

def run(p):
    from lazy import twice
    return twice(Gains().k) + eager.K
"""
    folder = write(tmp_path / "m", model=model, eager="K = 2", lazy="def twice(x): return 2 * x")
    parcel = cloudpickle.dumps(function(folder))
    shutil.rmtree(folder)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)({}))"
    assert subprocess.check_output([sys.executable, "-c", code], input=parcel).strip() == b"6"


SYSTEMS = """
import gpverify
class Plant(gpverify.System):
    def __init__(self, gain=1):
        self.gain = gain
instance = Plant(2)
def factory(): return Plant(3)
def number(): return 3
def broken(): return Plant(1 / 0)
"""


@pytest.mark.parametrize(("name", "gain"), [("Plant", 1), ("instance", 2), ("factory", 3)])
def test_ode_is_a_class_an_instance_or_a_factory(tmp_path, name, gain):
    system, _ = load_model("ode", f"model.py:{name}", write(tmp_path, model=SYSTEMS))
    assert isinstance(system, System)
    assert system.gain == gain


@pytest.mark.parametrize(
    ("kind", "reference", "message"),
    [
        ("ode", "model.py:number", "subclass of gpverify.System"),
        ("ode", "model.py:broken", r"ZeroDivisionError.*\n.*model\.py, line 9"),
        ("function", "model.py:Plant", "name it with ode"),
        ("function", "model.py:gpverify", "name a function"),
        ("function", "absent_package.model:run", "No module named 'absent_package'"),
        ("function", "raises.py:run", r"KeyError.*\n.*helper\.py, line 2\n    \{\}\['k'\]"),
        ("function", "syntax.py:run", r"SyntaxError.*\n.*syntax\.py, line 1\n    def run\(:"),
        ("function", "lacks.py:run", r"name 'x' from 'empty'.*\n.*lacks\.py, line 2"),
        ("function", "exits.py:run", "ended the program"),
    ],
)
def test_fault_shows_the_users_line(tmp_path, kind, reference, message):
    write(tmp_path, model=SYSTEMS, raises="import helper", helper="\n{}['k']", syntax="def run(:")
    write(tmp_path, exits="raise SystemExit(0)", lacks="\nfrom empty import x", empty="")
    path = list(sys.path)
    with pytest.raises(InputError, match=message):
        load_model(kind, reference, tmp_path)
    assert sys.path == path
