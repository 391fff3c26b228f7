"""Written files are whole, read back the same, and hold no formula."""

import csv
import subprocess
import sys

import numpy as np
import pytest

from gpverify.atomic import replacing
from gpverify.io.tables.table import plain_cell, read_table, safe_cell, write_table

FORMULAS = ["=1+1", "+A1", "-x", "@SUM(A1)", " =1", "\t=1", "-1+2", "＝1"]
NAMES = ["'=1", "'a'", "#1", "% lost", "// a", "a,b", "a;b", 'a "b"', "a b", "θ", "1", "---", "s"]


def test_floats_read_back_exactly(tmp_path):
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    values[:4] = np.nan, -np.inf, 5e-324, 1.234
    write_table(tmp_path / "t.csv", {"a": values, "b": list(values)})
    table = read_table(tmp_path / "t.csv")
    np.testing.assert_array_equal(table.numbers("a", finite=False), values)
    np.testing.assert_array_equal(table.numbers("b", finite=False), values)


def test_flags_blanks_and_signed_numbers_are_plain(tmp_path):
    write_table(tmp_path / "t.csv", {"a": np.array([True, False]), "b": [None, "-1.5"]})
    assert (tmp_path / "t.csv").read_bytes() == b"a,b\n1,\n0,-1.5\n"


@pytest.mark.parametrize("text", FORMULAS)
def test_formulas_are_written_as_text(tmp_path, text):
    write_table(tmp_path / "t.csv", {text: [text]})
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["'" + text]] * 2


@pytest.mark.parametrize("text", FORMULAS + NAMES)
def test_names_and_text_read_back(tmp_path, text):
    assert plain_cell(safe_cell(text)) == text
    write_table(tmp_path / "t.csv", {text: [0.5, 2.0], "note": [text, "a\nb"]})
    table = read_table(tmp_path / "t.csv", expect=[text])
    assert table.names == (text.strip(), "note")
    assert table.numbers(text).tolist() == [0.5, 2]
    assert table.texts("note") == [text, "a\nb"]


def test_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="shorter"):
        write_table(path, {"a": [1, 2], "b": [1]})
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_the_suffix_and_follows_a_link(tmp_path):
    (tmp_path / "link.npy").symlink_to(tmp_path / "map.npy")
    with replacing(tmp_path / "link.npy") as temporary:
        np.save(temporary, [1.0])
        assert not (tmp_path / "map.npy").exists()
    assert np.load(tmp_path / "map.npy").tolist() == [1]


def test_error_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.t\.csv"):
        write_table(tmp_path / "absent" / "t.csv", {"a": [1]})


def test_tables_and_examples_need_no_torch():
    code = "import sys, gpverify.io.tables.table, gpverify.io.problem.examples; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" not in modules
