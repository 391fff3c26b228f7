"""Problem files, as typed and as saved, and the examples."""

import pytest

from gpverify import InputError, Parameter, System, constants, load_problem
from gpverify.io.problem.examples import copy_example, example_path, list_examples
from gpverify.io.problem.toml_text import PROBLEM_BYTES

PROBLEM = """\
# Größe
[model]
function = "models/new.py:run"
duration = 10
step = 0.01

[parameters]
a = { low = -1.5, high = 1.5, points = 11 }
"größe" = { low = 0.2, high = 2, normal = [1.0, 0.2] }

[requirements]
settles = "always[5, 10] (abs(x) <= 0.05)"

[search]
budget = 1e2
batch = 4
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "new.py").write_text("def run(p):\n    return 7\n")

    def load(content):
        path = tmp_path / "p.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(path)

    return load


FORMS = {
    "clean": PROBLEM,
    "UTF-8 mark": PROBLEM.encode("utf-8-sig"),
    "UTF-16": PROBLEM.encode("utf-16"),
    "UTF-16 without a mark": PROBLEM.encode("utf-16-le"),
    "code page": PROBLEM.encode("cp1252"),
    "CRLF": PROBLEM.replace("\n", "\r\n"),
    "no-break spaces": PROBLEM.replace(" = ", "\xa0=\xa0"),
    "backslash": PROBLEM.replace("models/", ".\\models\\"),
    "escaped backslash": PROBLEM.replace("models/", "models\\\\"),
    "backslash in single quotes": PROBLEM.replace('"models/new.py:run"', r"'models\new.py:run'"),
    "module name": PROBLEM.replace("models/new.py", "models.new"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_same_problem(load, tmp_path, form):
    problem = load(FORMS[form])
    assert problem.model({}) == 7
    assert problem.parameters == {
        "a": Parameter(-1.5, 1.5, 11),
        "größe": Parameter(0.2, 2, normal=(1.0, 0.2)),
    }
    assert problem.requirements == {"settles": "always[5, 10] (abs(x) <= 0.05)"}
    assert (problem.duration, problem.step, problem.search()) == (10, 0.01, (100, 20, 4))
    assert problem.name == "p.toml"
    assert problem.files == (tmp_path / "p.toml", tmp_path / "models" / "new.py")


@pytest.mark.parametrize(
    ("word", "page"), [("время", "cp1251"), ("整定", "gbk"), ("整定時間", "cp932")]
)
def test_unknown_code_page_matters_outside_comments_only(load, word, page):
    plain = PROBLEM.replace("Größe", word).replace("größe", "b")
    assert list(load(plain.encode(page)).requirements) == ["settles"]
    with pytest.raises(InputError, match=r"line 12.*save the file as UTF-8"):
        load(plain.replace("settles", f'"{word}"').encode(page))


def test_no_model_is_needed_for_ask_and_tell(load):
    assert load("[parameters.a]\nlow = 0\nhigh = 1\n").model is None
    problem = load(PROBLEM.replace("function", "# function"))
    assert (problem.model, problem.step, len(problem.files)) == (None, 0.01, 1)


def test_fmu_is_a_path_from_the_problem_file(load, tmp_path):
    (tmp_path / "plant.fmu").touch()
    problem = load(PROBLEM.replace('function = "models/new.py:run"', 'fmu = "plant.fmu"'))
    assert problem.model == problem.files[1] == tmp_path / "plant.fmu"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[search]", "[Serch]", r'unknown section \[Serch\] \(did you mean "search"'),
        ("[search]", "[[search]]", "must be a section"),
        ("budget", "budjet", r'"budjet" in \[search\] \(did you mean "budget"'),
        ("step", "budget", r'"budget" is in \[model\]: move it to \[search\]'),
        ("[model]", "", r"move it to \[model\]"),
        ("[search]", "", r'"budget" is in \[requirements\]: move it to \[search\]'),
        ("points", "pionts", 'parameter "a": unknown key "pionts".*"points"'),
        ("low = -1.5,", "", 'parameter "a": low is missing'),
        ("low = -1.5,", "normal = [0, 1],", "the range to which normal is truncated"),
        ("low = -1.5", "low = 2", 'parameter "a": low .* below high'),
        ("low = -1.5", "low = nan", "finite number"),
        ("low = -1.5", 'low = "1"', "finite number"),
        ("\na =", "\nbody.m =", "in quotes if it holds a dot"),
        ("\na =", "\nb = [3, 4]\na =", 'parameter "b" must have the form'),
        ("step = 0.01", "step = 0,01", "line 5.*decimal point"),
        ("step = 0.01", "step = .01", "line 5.*both sides"),
        ("step = 0.01", "step = 0.01\nstep = 1", "line 6.*twice"),
        ("step = 0.01", "step = 0.01\nsolver = rk4", "line 6.*in quotes"),
        ("step = 0.01", 'step = 0.01\nfmu = "a.fmu"', "function and fmu: keep one"),
        ("-1.5", "−1.5", "line 8.*typographic minus"),
        ('"größe"', "größe", "line 9.*in quotes"),
        ('"models/new.py:run"', "“models/new.py:run”", "line 3.*curly quotes"),
        ('0.05)"', "0.05)”", "line 12.*curly quotes"),
        ("0.05)", "0.05", r'requirement "settles"(?s:.*)\^'),
        (":run", "", 'must have the form "simulator.py:run"'),
        (":run", ":rum", 'has no "rum".*"run"'),
        ("new.py", "now.py", r'no file .*now\.py \(did you mean "new.py"'),
        ("models/new.py:run", r"C:\Users\new.py:run", r"C:\\Users\\new.py is on a Windows drive"),
        ("models/new.py:run", r"C:\Users\new.py", "must have the form"),
        ("function =", "ode =", "needs arguments"),
    ],
)
def test_mistake_is_named_with_the_file(load, old, new, message):
    with pytest.raises(InputError, match=rf"p\.toml.*{message}"):
        load(PROBLEM.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * (PROBLEM_BYTES + 1), "limit of 4 MiB"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (PROBLEM.replace("abs(x)", "x" + " + x" * constants.MAX_FORMULA_CHARACTERS), "20,000"),
        (
            PROBLEM.replace("abs(x)", "abs(" * 1000 + "x" + ")" * 1000),
            str(constants.MAX_FORMULA_DEPTH),
        ),
    ],
    ids=["size", "nesting", "formula length", "formula depth"],
)
def test_limits(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_wrong_path(tmp_path):
    with pytest.raises(InputError, match='did you mean "pendulum"'):
        load_problem("pendulm")
    (tmp_path / "p.toml").touch()
    with pytest.raises(InputError, match=r"is a folder.*p\.toml"):
        load_problem(tmp_path)
    with pytest.raises(InputError, match="is a model"):
        load_problem(__file__)


def test_run_folder_does_not_hide_an_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pendulum").mkdir()
    assert load_problem("pendulum").files[0] == example_path("pendulum")


@pytest.mark.parametrize("name", list_examples())
def test_copy_of_an_example_stands_alone(tmp_path, name):
    original, copy = load_problem(name), load_problem(copy_example(name, tmp_path / "new"))
    assert isinstance(copy.model, System)
    assert (copy.parameters, copy.requirements) == (original.parameters, original.requirements)
    assert set(copy.files) == set((tmp_path / "new").iterdir())
    assert example_path(name).read_text(encoding="utf-8").startswith(f"# {list_examples()[name]}\n")


def test_copy_never_overwrites(tmp_path):
    (tmp_path / "pendulum.py").write_text("mine")
    with pytest.raises(InputError, match=r"pendulum\.py exists"):
        copy_example("pendulum", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def with_files(listed):
    return PROBLEM.replace("duration = 10", f"files = {listed}\nduration = 10")


def test_listed_files_are_paths_folders_or_globs(load, tmp_path):
    names = ["gain[1].txt", "tables/a.mat", "tables/deep/b.mat", "maps/c.bin"]
    for name in [*names, "tables/notes.txt", "maps/.DS_Store"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("1")
    problem = load(with_files('["gain[1].txt", "tables/**/*.mat", "maps", "models/new.py"]'))
    found = [file.relative_to(tmp_path.resolve()).as_posix() for file in problem.files]
    assert found == ["p.toml", "models/new.py", *names]


@pytest.mark.parametrize(
    ("listed", "message"),
    [('["gain.txt"]', "there is no file"), ('["*.mat"]', "matches no file"), ("[3]", "the form")],
)
def test_listed_files_must_exist(load, listed, message):
    with pytest.raises(InputError, match=message):
        load(with_files(listed))
