"""Loading the Gaussian processes prints no warning about `torch.jit.script`."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROGRAM = """
import warnings
warnings.simplefilter("always")  # before 2.14, torch's warning is hidden by default
import gpverify
gpverify.verify
assert not any(entry[1] and "script" in entry[1].pattern for entry in warnings.filters)
"""


def test_nothing_is_printed_and_no_filter_stays():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "torch.jit.script" not in done.stderr


def test_it_comes_first_whichever_module_loads_the_libraries():
    for path in ROOT.glob("gpverify/**/*.py"):
        text = path.read_text(encoding="utf-8")
        if first := re.search(r"^\s*(from|import) (botorch|gpytorch)\b", text, re.MULTILINE):
            assert "import quiet_import" in text[: first.start()], path
