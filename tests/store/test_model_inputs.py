"""A folder is refused after a change to what its model reads, and after no other change."""

import shutil
import sys
import textwrap
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from gpverify import Execution, InputError, Problem, load_problem, verify
from gpverify.workflows.sweep import sweep
from tests.workflows.disc import cli

BOX = {"a": (0, 1, 4)}
HEAD = "import ctypes, os, subprocess, sys, time\nfrom pathlib import Path\nimport numpy as np\n"
HEAD += "HERE = Path(__file__).parent\n"
UNSPELLED = 'HERE / "".join(reversed("txt.niag"))'
C_READS = """
libc = ctypes.CDLL(None)
def read(path):
    buffer = ctypes.create_string_buffer(32)
    libc.read(file := libc.open(os.fsencode(path), 0), buffer, 31)
    libc.close(file)
    return float(buffer.value)
"""


def project(folder, source, model='function = "sim.py:run"', settings=""):
    folder.mkdir(exist_ok=True)
    (folder / "sim.py").write_text(HEAD + textwrap.dedent(source))
    (folder / "gain.txt").write_text("1.7")
    parameters = "[parameters]\na = { low = 0, high = 1, points = 4 }\n"
    (folder / "p.toml").write_text(f"[model]\n{model}\n{parameters}{settings}")
    return folder / "p.toml"


READERS = {
    "at import": f"G = np.loadtxt({UNSPELLED})\nrun = lambda p: G - p['a']",
    "in each call": f"run = lambda p: float(({UNSPELLED}).read_text()) - p['a']",
    "in the last call": f"run = lambda p: np.loadtxt({UNSPELLED}) if p['a'] == 1 else 1.0",
    "in a thread": f"""
        from concurrent.futures import ThreadPoolExecutor
        def run(p):
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(lambda: np.loadtxt({UNSPELLED})).result()
        """,
    "in C": C_READS + "run = lambda p: read(HERE / 'gain.txt')",
    "in C, by a pattern": C_READS + "N = 'in'\nrun = lambda p: read(HERE / f'ga{N}.txt')",
    "in another program": f"run = lambda p: float(subprocess.check_output(['cat', {UNSPELLED}]))",
}


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's C library")
@pytest.mark.parametrize(
    ("reader", "timeout"), [*((name, None) for name in READERS), ("in each call", 100)]
)
def test_changed_data_is_refused(tmp_path, reader, timeout):
    path, options = project(tmp_path, READERS[reader]), {"execution": Execution(timeout=timeout)}
    sweep(path, out=tmp_path / "out", **options)
    (tmp_path / "gain.txt").write_text("1.7")
    assert sweep(path, out=tmp_path / "out", **options).reused
    (tmp_path / "gain.txt").write_text("0.3")
    with pytest.raises(InputError, match=r"Changed: the file ga(in|\*)\.txt\. Undo"):
        sweep(path, out=tmp_path / "out", **options)


def test_data_that_a_system_reads_as_it_runs(tmp_path):
    source = f"""
        import gpverify
        class Loop(gpverify.System):
            def initial(self, p):
                return {{"x": p["a"] * float(np.loadtxt({UNSPELLED}))}}
            def derivative(self, t, x, p):
                return {{"x": -x["x"]}}
        """
    model = 'ode = "sim.py:Loop"\nduration = 1\nstep = 0.25'
    path = project(tmp_path, source, model, '[requirements]\nr = "always (x < 1)"')
    sweep(path, out=tmp_path / "out")
    assert sweep(path, out=tmp_path / "out").reused
    (tmp_path / "gain.txt").write_text("0.3")
    with pytest.raises(InputError, match=r"the file gain\.txt"):
        sweep(path, out=tmp_path / "out")


def test_the_gate_is_not_met_on_stale_data_even_in_a_copy(tmp_path):
    project(tmp_path / "one", READERS["in each call"])

    def run(name, status):
        folder = tmp_path / name
        flags = ["--budget", 4, "--require", 0.9, "--out", folder / "out"]
        return cli("run", folder / "p.toml", *flags, status=status).output

    run("one", 0)
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    run("two", 0)
    (tmp_path / "two" / "gain.txt").write_text("0.3")
    assert "gain.txt" in run("two", 2)
    assert "gain.txt" in cli("audit", tmp_path / "two" / "out", "--samples", 2, status=2).output
    run("one", 0)


@pytest.mark.parametrize(
    ("source", "listed"),
    [
        ("F = HERE / 'new.dat'\nrun = lambda p: np.loadtxt(F) if F.exists() else 1.0", "[]"),
        ("G = [np.loadtxt(file) for file in HERE.glob('*at')]\nrun = lambda p: 1.0", "[]"),
        ("run = lambda p: 1.0", '["**/*.*t"]'),
    ],
)
def test_data_that_appears_later_is_refused(tmp_path, source, listed):
    path = project(tmp_path, source, f'function = "sim.py:run"\nfiles = {listed}')
    sweep(path, out=tmp_path / "out")
    assert sweep(path, out=tmp_path / "out").reused
    (tmp_path / "new.dat").write_text("-1")
    with pytest.raises(InputError, match=r"the file new\.dat"):
        sweep(path, out=tmp_path / "out")


@pytest.mark.skipif(sys.platform != "linux", reason="uses a shell")
def test_what_a_model_writes_or_gives_up_on_is_no_input(tmp_path):
    source = """
        BEGAN = time.time()
        DOWN = HERE / "down"
        (HERE / "imports.log").open("a").write("again")
        def run(p):
            if DOWN.exists():
                raise RuntimeError("no licence")
            (HERE / "in.txt").write_text(f"{p['a']} {time.time() - BEGAN}")
            subprocess.run("cp in.txt out.txt; date +%N >> tool.log", shell=True, cwd=HERE)
            return float((HERE / "out.txt").read_text().split()[0])
        """
    path = project(tmp_path, source)
    for out in ("first", "second"):
        sweep(path, out=tmp_path / out)
    (tmp_path / "down").write_text("until noon")
    (tmp_path / "out.txt").unlink()
    assert sweep(path, out=tmp_path / "first").reused


def test_a_file_whose_lack_was_an_error_may_be_supplied(tmp_path):
    path = project(tmp_path, "run = lambda p: p['a'] or float((HERE / 'wet.txt').read_text())")
    assert sweep(path, out=tmp_path / "out").summary.errors == 1
    (tmp_path / "wet.txt").write_text("1")
    assert sweep(path, out=tmp_path / "out", retry_errors=True).summary.errors == 0
    (tmp_path / "wet.txt").write_text("-1")
    with pytest.raises(InputError, match=r"wet\.txt"):
        sweep(path, out=tmp_path / "out")


def test_data_that_changes_during_a_run_draws_a_warning(tmp_path):
    source = """
        def run(p):
            if p["a"] == 1:
                os.system(f"echo 2 > {HERE}/gain.txt")
            return np.loadtxt(HERE / "gain.txt")
        G = np.loadtxt(HERE / "gain.txt")
        """
    result = verify(project(tmp_path, source), budget=4, out=tmp_path / "out")
    assert any("gain.txt, which changed during the run" in text for text in result.warnings)


def test_data_is_recorded_as_it_was_loaded(tmp_path):
    path = project(tmp_path, READERS["at import"])
    problem = load_problem(path)
    (tmp_path / "gain.txt").write_text("0.3")
    sweep(problem, out=tmp_path / "out")
    with pytest.raises(InputError, match=r"gain\.txt"):
        sweep(path, out=tmp_path / "out")


def test_another_model_in_a_loaded_problem_is_refused(tmp_path):
    problem = load_problem(project(tmp_path, "def run(p):\n    return 1.0"))
    sweep(problem, out=tmp_path / "out")
    namesake = {}
    exec("def run(p):\n    return -1.0", namesake)
    for other in (lambda p: -1.0, namesake["run"], tmp_path / "gain.txt"):
        with pytest.raises(InputError, match="model"):
            sweep(replace(problem, model=other), out=tmp_path / "out")


@dataclass(slots=True)
class Gains:
    kp: float


class Controller:
    def __init__(self, gain):
        self._gain, self.calls = gain, 0

    def __call__(self, p):
        return self._gain


HOLDERS = {
    "number": (lambda x: x, "HELD"),
    "text": (str, "float(HELD)"),
    "list": (lambda x: [0, x], "HELD[1]"),
    "long list": (lambda x: [0] * 99 + [x], "HELD[-1]"),
    "dict": (lambda x: {"pid": {"kp": [x]}}, "HELD['pid']['kp'][0]"),
    "dict with a log": (lambda x: {"kp": x}, "HELD.update(last=p['a']) or HELD['kp']"),
    "array": (lambda x: np.array([x]), "HELD[0]"),
    "namespace": (lambda x: SimpleNamespace(kp=x), "HELD.kp"),
    "dataclass": (Gains, "HELD.kp"),
    "private attribute": (Controller, "HELD(p)"),
    "library object": (lambda x: CubicSpline([0, 1], [x, x]), "HELD(p['a'])"),
    "function": (lambda x: np.cos if x == 1 else np.sin, "HELD(p['a'])"),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_changed_global_is_refused(tmp_path, holder):
    hold, expression = HOLDERS[holder]

    def problem(value):
        namespace = {"HELD": hold(value)}
        exec(f"def helper(p):\n    return {expression}\nrun = lambda p: helper(p)", namespace)
        return Problem(namespace["run"], BOX)

    sweep(problem(1), out=tmp_path)
    assert sweep(problem(1), out=tmp_path).reused
    with pytest.raises(InputError, match="HELD"):
        sweep(problem(2), out=tmp_path)


def test_a_model_may_keep_a_cache_and_a_count(tmp_path):
    cache, count = {}, [0]

    def model(p):
        count[0] += 1
        return cache.setdefault(p["a"], count[0])

    sweep(Problem(model, BOX), out=tmp_path)
    assert sweep(Problem(model, BOX), out=tmp_path).reused


def test_a_problem_built_in_python_may_list_files(tmp_path):
    (tmp_path / "gain.txt").write_text("1")
    problem = Problem(lambda p: 1.0, BOX, files=[tmp_path / "gain.txt"])
    sweep(problem, out=tmp_path / "out")
    (tmp_path / "gain.txt").write_text("2")
    with pytest.raises(InputError, match=r"gain\.txt"):
        sweep(problem, out=tmp_path / "out")


def test_a_changed_environment_variable_draws_a_warning(tmp_path, monkeypatch):
    path = project(tmp_path, "def run(p):\n    return float(os.environ.get('LOOP_GAIN', 1))")
    options = {"budget": 4, "out": tmp_path / "out"}
    assert not any("LOOP_GAIN" in text for text in verify(path, **options).warnings)
    monkeypatch.setenv("LOOP_GAIN", "-1")
    for _ in range(2):
        assert any("LOOP_GAIN" in text for text in verify(path, **options).warnings)
