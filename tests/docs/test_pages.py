"""The pages' commands and code work as written."""

import dataclasses
import inspect
import math
import re
import shutil

import pytest
from scipy.integrate import solve_ivp

import gpverify
from tests.docs.pages import PAGES, ROOT, Reader, blocks
from tests.workflows.disc import rows
from tests.workflows.fixtures import quick_pictures  # noqa: F401

DOCS = ROOT / "docs"
WITH_OWN_TEST = {"README.md", "tutorial.md", "training.md", "api.md"}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("quick_pictures")
def test_the_readme():
    printed = "\n".join(Reader().follow(ROOT / "README.md").outputs)
    demo = next(block.text for block in blocks(ROOT / "README.md") if block.language == "text")
    headings = re.findall(r"^  (\w.*?)  ", demo, re.MULTILINE)
    assert headings
    assert [h for h in headings if h not in printed and h != "rtamt"] == []


@pytest.mark.usefixtures("quick_pictures")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.name not in WITH_OWN_TEST], ids=lambda page: page.name
)
def test_every_other_page(page):
    Reader().follow(page)


def test_what_needs_other_hardware_is_parsed_and_not_run(tmp_path):
    lines = ["run mrac --device cuda", "sweep autopilot  # needs minutes", "examples"]
    text = "".join(f"gpverify {line}\n" for line in lines)
    (tmp_path / "page.md").write_text(f"```sh\n{text}```\n")
    reader = Reader().follow(tmp_path / "page.md")
    assert [command[1] for command in reader.parsed] == ["run", "sweep"]
    assert len(reader.outputs) == 1


def cruise_margin(mass, slope):
    def derivative(t, y):
        force = min(max(250 + 1000 * (25 - y[0]) + 200 * y[1], 0), 1700)
        climb = 9.81 * slope / math.hypot(100, slope)
        return [(force - 0.4 * y[0] ** 2) / mass - climb, 25 - y[0]]

    times = [n / 2 for n in range(61)]
    speed = solve_ivp(derivative, (0, 30), [25, 0], t_eval=times, rtol=1e-8).y[0]
    return min(speed.min() - 24, 0.15 - abs(speed[30:] - 25).max())


def test_the_tutorial(tmp_path):
    result = Reader().follow(DOCS / "tutorial.md").names["result"]
    assert (result.simulations, result.grid.size, result.warnings) == (70, 15_251, ())
    worst = result.counterexamples[0]
    assert worst.robustness == pytest.approx(cruise_margin(**worst.point), abs=0.01)
    assert [row["satisfied"] for row in rows(tmp_path / "verdicts.csv")] == ["1", "0"]
    assert gpverify.load_result("runs/cruise").audit.error_interval[1] < 0.05
    assert (tmp_path / "trace.png").read_bytes().startswith(b"\x89PNG")
    assert "recovers" in (tmp_path / "runs/cruise/report.html").read_text(encoding="utf-8")


def test_a_short_training_run_grows_the_region_and_sweeps_confirm_it(tmp_path, capsys):
    examples = shutil.copytree(DOCS / "examples", tmp_path / "docs/examples")
    problem = examples / "balance.toml"
    problem.write_text(problem.read_text().replace("points = 101", "points = 31"))
    Reader(script_options=["--rounds", "1", "--budget", "30"]).follow(DOCS / "training.md")

    verified = [float(share) / 100 for share in re.findall(r": (\S+)%", capsys.readouterr().out)]
    swept = []
    for name in ("before", "after"):
        table = rows(tmp_path / "runs" / name / "samples.csv")
        swept.append(sum(float(row["robustness"]) > 0 for row in table) / len(table))
    assert swept[1] > swept[0] + 0.05
    assert verified == pytest.approx(swept, abs=0.05)


def test_the_api_pages_code():
    names = Reader().follow(DOCS / "api.md").names
    assert names["satisfied"].tolist() == [True, False]
    exact = (0.5 + math.log(4)) / 3.5  # the share of the box under delay = 1 / gain
    assert names["result"].satisfied_fraction == pytest.approx(exact, abs=0.03)
    assert names["verifier"].done


def test_the_api_page_names_all_that_is_public():
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    public = {*gpverify.__all__, *dir(gpverify.Result)}
    public |= {field.name for field in dataclasses.fields(gpverify.Result)}
    for name in ("verify", "Verifier", "Execution", "Parameter", "robustness", "load_result"):
        public |= set(inspect.signature(getattr(gpverify, name)).parameters)
    assert {name for name in public - mentioned if not name.startswith("_")} == set()


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("console", "$ gpverify exampels"),
        ("console", "gpverify examples  # exits with 1"),
        ("console", "gpverify examples && make nothing"),
        ("console", "pip install '.[nothing]'"),
        ("console", "frobnicate"),
        ("sh", "gpverify run nothing.toml"),
        ("sh", "gpverify run mrac --devise cuda"),
        ("sh", "gpverify sweep  # needs hours"),
        ("sh", "python -m benchmarks.speed --only nothing"),
        ("python", "import math; assert False"),
    ],
)
def test_a_wrong_page_is_noticed(language, text, tmp_path):
    (tmp_path / "page.md").write_text(f"```{language}\n{text}\n```\n")
    with pytest.raises(AssertionError):
        Reader().follow(tmp_path / "page.md")
