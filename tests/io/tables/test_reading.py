"""Each way of saving a table gives the clean file's numbers, or a message with the line."""

import codecs
import csv
import io
from contextlib import suppress
from random import Random

import numpy as np
import pytest

from gpverify import InputError
from gpverify.io.tables import header
from gpverify.io.tables import table as tables
from gpverify.io.tables.table import read_table
from tests.notifying import texts_into

CLEAN = "time,x\n0,1.5\n0.25,-2.125\n0.5,3e-05\n"
VALUES = [[0, 1.5], [0.25, -2.125], [0.5, 3e-05]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_points(path, names):
    return read_table(path, expect=names).points(names)


def rows(template, head):
    lines = [template.format(*line.split(","), i=i) for i, line in enumerate(CLEAN.split()[1:])]
    return "\n".join([head, *lines]) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


FORMS = {
    "clean": CLEAN,
    "no last line feed": CLEAN.rstrip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "DOS end mark": CLEAN + "\x1a",
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 LE mark": codecs.BOM_UTF16_LE + CLEAN.encode("utf-16-le"),
    "UTF-16 BE mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 LE": CLEAN.encode("utf-16-le"),
    "UTF-16 BE": CLEAN.encode("utf-16-be"),
    "UTF-32 mark": CLEAN.encode("utf-32"),
    "Western code page": ("Température °C\n" + CLEAN).encode("cp1252"),
    "Japanese code page": rows("{},{},表示", "time,x,備考").encode("cp932"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "lined up with tabs": CLEAN.replace(",", "\t\t").replace("time\t", "time"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "lined up with spaces": rows("{:>8}{:>10}", "    time         x\n--------  --------"),
    "lined up, spaces in cells": rows("{}   {}   first try", "time   x   my note"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "sep line": "sep=;\n" + EUROPEAN,
    "sep line, odd separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "sep line, tab": "sep=\t\n" + CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "decimal commas, tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas, spaces": EUROPEAN.replace(";", " "),
    "decimal commas, quoted": 'time,x\n0,"1,5"\n"0,25","-2,125"\n"0,5","3e-05"\n',
    "title": "Step response, run 3; x over time\n\n" + CLEAN,
    "title that names the columns": "x against time\n" + CLEAN.replace(",", " "),
    "padded title": "Rig 2;\n;\n" + EUROPEAN,
    "title with a stray quote": '"5 inch rotor\n' + CLEAN,
    "settings above": "Rate,100\nTime,12\nOperator,A\n" + CLEAN,
    "long preamble": "".join(f"# setting {i}\n" for i in range(900)) + CLEAN,
    "comments": '# time, x\ntime,x\n% a "b\n0,1.5\n// c\n0.25,-2.125\n#9,9\n0.5,3e-05\n# end',
    "comment saved by a spreadsheet": CLEAN + '"# gain 2, no noise",\n',
    "header as a comment": "# made by numpy\n# " + CLEAN.replace(",", " "),
    "units": CLEAN.replace("x\n", "x\ns,m/s^2\n"),
    "time in seconds": CLEAN.replace("time", "Time [s]"),
    "blank rows": "\n \n" + CLEAN.replace("\n", "\n\n"),
    "rows of separators": ",\n" + CLEAN.replace("\n", '\n,\n"",""\n'),
    "pandas index": rows("{i},{},{}", ",time,x"),
    "printed pandas index": rows("{i}  {}  {}", "   time  x"),
    "R row names": rows('"{i}" {} {}', '"time" "x"'),
    "index named #": rows("{i},{},{}", "#,time,x"),
    "labels that start with #": rows("#{i},{},{}", "run,time,x"),
    "blank first column": rows(",{},{}", ",time,x"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": rows("{},{},", "time,x"),
    "trailing separator in the header": rows("{},{}", "time,x,"),
    "note in a nameless column": rows("{},{},check", "time,x,"),
    "quoted cells": rows('"{}", "{}"', '"time", "x"'),
    "every cell quoted": rows('"{}","{}","a,b"', '"time","x","note"'),
    "text column": rows('{},"a, ""b""; 1,5\n# c\n\nd",{}', "time,note,x"),
    "two-line note first": rows('"first line\nsecond line",{},{}', "note,time,x"),
    "units in words": CLEAN.replace("x\n", "x\nsecond,Furlongs\n"),
    "inch marks": rows('{},5" rotor,{}', "time,note,x"),
    "dates": rows("0{i}.02.2024 10:00;{};{}", "date;time;x"),
    "repeated unrelated name": rows("{},{},a,b", "time,x,note,note"),
    "other case and spaces": CLEAN.replace("time,x", " TIME\xa0, X "),
    "exact case wins": rows("{},9,{}", "time,X,x"),
    "other order": rows("{1},{0}", "x,time"),
    "joined files": "\ufefftime,x\n0,1.5\n\ufefftime,x\n0.25,-2.125\n0.5,3e-05\n",
    "Unicode minus": CLEAN.replace("-", "−"),
    "dash in a code page": CLEAN.replace("-", "–").encode("cp1252"),
    "full-width digits": CLEAN.replace("-2.125", "－２．１２５"),
    "Fortran exponent": CLEAN.replace("3e-05", "3.0D-05"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_numbers(saved, form):
    assert read_points(saved(FORMS[form]), ["time", "x"]).tolist() == VALUES


@pytest.mark.parametrize("form", ["clean", "decimal commas", "spaces", "title", "settings above"])
def test_header_is_found_without_expected_names(saved, form):
    table = read_table(saved(FORMS[form]))
    assert table.names == ("time", "x")
    assert table.numbers("x").tolist() == [1.5, -2.125, 3e-05]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("x\n1.234\n", [1.234]),
        ("x;y\n1,234;0,5\n", [1.234]),
        ("x;y\n1.234;0.5\n", [1.234]),
        ("x;y\n1.234,5;0\n2.000;0\n0,125;0\n", [1234.5, 2000, 0.125]),
        ('x,y\n"1,234.5",0\n"2,000",0\n', [1234.5, 2000]),
        ("x\ty\n1,234,567\t0\n-1,000\t0\n", [1234567, -1000]),
        ("x;y\n1\xa0234,5;0\n1'000;0\n", [1234.5, 1000]),
        ("x;y\n0.5;0\n0,25;0\n", [0.5, 0.25]),
    ],
)
def test_other_cells_settle_what_a_mark_means(saved, content, values):
    assert read_points(saved(content), ["x"])[:, 0].tolist() == values


REFUSED = {
    "comma, tabs": ("time\tx\n0\t5\n1\t1,234\n", 'line 3: "1,234".* may be 1.234 or 1234: save'),
    "comma, quoted": ('time,x\n0.5,"1,234"\n', "line 2.* may be 1.234 or 1234"),
    "comma, semicolons": ("time;x\n0;1,234\n", "line 2.* may be 1.234 or 1234"),
    "point, semicolons": ("time;x\n0;950\n1;1.234\n", "line 3.* may be 1.234 or 1234"),
    "point among commas": ("time\tx\n0,5\t1.234\n", "line 2.* may be 1.234 or 1234"),
    "both in a column": ("time;x\n0;0.5\n1;1,234\n", "line 3.* may be 1.234 or 1234"),
    "commas for both jobs": ("time,x\n0,1,5\n1,2,5\n", "line 2: .*3 cells.* has 2.*semicolons"),
    "comma shifts a blank": ("time,x,note\n0,1,\n1,2,5,\n", "line 3: .*4 cells"),
    "number without a name": ("time,x,\n0,1,5\n", "line 2: .*3 cells"),
    "short row": ("time,x\n0,1\n1\n2,3\n", "line 3: this row has 1 cell"),
    "short row, spaces": ("time x y\n0 1 2\n1 3\n", "line 3: this row has 2 cells"),
    "duplicate": ("time,x,x\n0,1,2\n", 'line 1: columns 2 and 3 are both named "x"'),
    "duplicate in case": ("TIME,Time,x\n0,1,2\n", 'columns 1 and 2 are both named "time"'),
    "missing column": ("\ntine,x\n0,1\n", 'line 2: there is no column "time".*mean "tine"'),
    "time in other units": ("time (ms),x\n0,1\n", 'no column "time"'),
    "ditto marks first": ('note,time,x\n",0,1\n",1,2\n', "line 2: .*hides the row on line 3"),
    "no header": ("0,1\n1,2\n", 'line 1: there are no column names.*"time,x"'),
    "row above the header": ("0,1\ntime,x\n1,2\n", "line 1: there are numbers above"),
    "joined unlike files": ("x,a,b\n0,1,c\ntime,x\n1,2\n", "line 2: there are numbers above"),
    "text in the first row": ("time,x\nabc,def\n0,1\n", 'line 2: "abc" in column "time" is not'),
    "blank cell": ("time,x\n0,1\n1,\n", 'line 3: the cell in column "x" is blank'),
    "nan": ("time,x\n0,nan\n", "line 2.*not a finite number"),
    "percent": ("time,x\n0,5%\n", 'line 2: "5%".*not a number'),
    "spreadsheet error": ("time,x\n0,1\n#N/A,2\n", 'line 3: "#N/A".*not a number'),
    "row of errors": ("time,x\n0,1\n#REF!,#REF!\n", 'line 3: "#REF!".*not a number'),
    "missing values first": ("time,x\nN/A,N/A\n0,1\n", 'line 2: "N/A".*not a number'),
    "short labelled row": ("run,time,x\n#1,0,1\n#2,1\n", "line 3: this row has 2 cells"),
    "label or comment": ("run,time,x\na,0,1\n#b,1,2\n", 'line 3: "#b" may start a comment'),
    "open quote": ('time,x,note\n0,1,a\n1,2,"b\n', "line 3: a quote .* never closed"),
    "ditto marks": ('time,x,note\n0,1,"\n1,2,"\n2,3,a\n', "line 2: .*hides the row on line 3"),
    "huge quoted cell": (f'time,x,note\n0,1,"{"a" * 200_000}"\n', "line 2: .*shorten the cell"),
    "empty": ("\n,,\n", "is empty"),
    "header only": ("time,x\n", "no rows"),
    "workbook": (b"PK\x03\x04" + bytes(range(256)), "workbook.*export it as CSV"),
    "old workbook": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "workbook.*export it as CSV"),
    "binary": (np.linspace(0, 1, 50).tobytes(), "binary data"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_doubtful_file_is_refused_with_its_cause(saved, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_points(saved(content), ["time", "x"])


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="there is no file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("größe", "cp1252"), ("größe", "cp850"), ("масса", "cp1251"), ("θ", "cp1253"), ("θ", "gbk")],
)
def test_expected_names_choose_the_code_page(saved, name, encoding):
    path = saved(f"{name},b\n1,2\n".encode(encoding))
    assert read_points(path, [name]).tolist() == [[1]]


def test_stray_byte_leaves_utf8_as_it_is(saved):
    table = read_table(saved("θ,ω,note\n1,2,caf".encode() + b"\xe9\n"))
    assert table.names == ("θ", "ω", "note")


def test_names_that_differ_by_case_never_share_a_column(saved):
    assert read_points(saved("k,K\n1,2\n"), ["K", "k"]).tolist() == [[2, 1]]
    with pytest.raises(InputError, match='no column "K"'):
        read_points(saved("k\n1\n"), ["K", "k"])
    with pytest.raises(InputError, match='"KP" may be "Kp" or "kp"'):
        read_points(saved("KP\n1\n"), ["Kp", "kp"])


def test_lines_texts_and_values_that_are_not_finite(saved):
    content = 'Title\nx,status\n\n-Inf," two\nlines"\n# note\n,error\nNaN, ok\n'
    table = read_table(saved(content), expect=["x"])
    assert (len(table), list(table.lines)) == (3, [4, 7, 8])
    assert table.texts("Status") == ["two\nlines", "error", "ok"]
    assert not table.has("y")
    np.testing.assert_equal(table.numbers("x", finite=False), [-np.inf, np.nan, np.nan])


def test_resolution_is_half_the_last_digit(saved):
    table = read_table(saved("x;y\n1,50;0\n−3;0\n1,25E-03;0\n1.200,5;0\n;0\n"))
    assert table.resolution("x").tolist() == [0.005, 0.5, 5e-6, 0.05, 0]


def test_rows_across_many_chunks_keep_their_order(saved):
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    content = "a;b\n" + "".join(f"{a};{b}\n" for a, b in values.tolist()).replace(".", ",")
    np.testing.assert_array_equal(read_points(saved(content), ["a", "b"]), values)


def test_random_tables_are_read_right_or_refused(saved):
    random = Random(0)
    read = 0
    for _ in range(300):
        separator, mark = random.choice(",;\t"), random.choice(".,")
        spelling = random.choice(["{:.0f}", "{:.1f}", "{:.3f}", "{:g}", "{:.2e}", "{:,.2f}"])
        count, scale = random.randint(1, 4), 10 ** random.randint(0, 6)
        cells = [[spelling.format(random.gauss(0, scale)) for _ in "ab"] for _ in range(count)]
        values = [[float(cell.replace(",", "")) for cell in row] for row in cells]
        local = str.maketrans(".,", ".," if mark == "." else ",.")
        notes = ["", "#1", "a b", '"', "1,5", "x\ny", "-", "1.2.3"]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, quoting=random.choice([0, csv.QUOTE_ALL]))
        writer.writerows([*random.choice([[], [["Run 1, a and b"], []]]), ["a", "note", "b"]])
        for a, b in cells:
            writer.writerow([a.translate(local), random.choice(notes), b.translate(local)])
        with suppress(InputError):
            assert read_points(saved(text.getvalue()), ["a", "b"]).tolist() == values
            read += 1
    assert read > 270


def test_limit_on_size(tmp_path):
    path = tmp_path / "sparse.csv"
    with path.open("wb") as file:
        file.truncate(tables.TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,024 MiB"):
        read_table(path)


def test_limit_on_rows(saved):
    with pytest.raises(InputError, match="limit of 10,000,000"):
        read_table(saved(b"x\n" + b"1\n" * 10_100_000))


def test_limit_on_rows_is_exact(saved):
    path = saved("# note\nx\n" + "1\n" * 5)
    assert len(read_table(path, most=5)) == 5
    with pytest.raises(InputError, match="has 5 rows, past the limit"):
        read_table(path, most=4)


@pytest.mark.parametrize(("note", "page"), [("Ящик первый", "cp1251"), ("Größe", "cp1252")])
def test_copied_text_in_a_code_page_is_kept_and_the_guess_is_stated(saved, note, page):
    table, warnings = read_table(saved(f"note,x\n{note},1\n".encode(page)), expect=["x"]), []
    assert table.others((), texts_into(warnings)) == {"note": [note]}
    assert [page in warning for warning in warnings] == [True]


def test_limit_on_columns(saved):
    with pytest.raises(InputError, match="at most 10,000"):
        read_table(saved("x," * (header.COLUMNS + 1)), expect=["x"])


def test_limit_on_lines_above_the_header(saved):
    with pytest.raises(InputError, match="first 1,000 lines"):
        read_points(saved("# note\n" * header.HEADER_LINES + CLEAN), ["time", "x"])
