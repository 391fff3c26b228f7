import math

import pytest
import torch

from gpverify import InputError
from gpverify.io.store.sample_log import SampleLog
from gpverify.samples import Column, Samples, Status

CPU = torch.device("cpu")
COLUMNS = [Column("=a", 0), Column("=a", 1), Column("b, c")]
TABLE = (
    'x,\'=a,"b, c",robustness,status\n'
    "0.0,nan,nan,nan,error\n"
    "0.1,-inf,-inf,-inf,diverged\n"
    "0.30000000000000004,1e-07,-2.0,-2.0,ok\n"
    "0.4,-inf,-inf,-inf,diverged\n"
)


def tensor(rows):
    return torch.tensor(rows, dtype=torch.float64)


def reopened(folder):
    log, warnings = SampleLog(folder, ["x"]), []
    log.recover(warnings.append)
    return log, warnings


@pytest.fixture
def log(tmp_path):
    log, _ = reopened(tmp_path)
    log.append(Samples.unscored(tensor([[0.0]]), Status.ERROR, "two\nlines"))
    log.append(Samples.unscored(tensor([[0.1]]), Status.DIVERGED))
    scores = tensor([[3.0, 1e-7, -2.0], [1.0, math.inf, 1.0]])
    log.append(Samples.scored(tensor([[0.1 + 0.2], [0.4]]), scores, COLUMNS))
    return log


def test_the_table_gains_its_columns_with_the_first_scores(log):
    assert log.table.read_text() == TABLE


def test_clauses_and_messages_come_back_exactly(log):
    samples = log.read(CPU)
    assert samples.columns == tuple(COLUMNS)
    assert samples.points[2].item() == 0.1 + 0.2
    assert samples.scores[2].tolist() == [3.0, 1e-7, -2.0]
    assert samples.status.tolist() == [2, 1, 0, 1]
    assert samples.messages == ("two\nlines", "", "", "")


def test_a_table_cut_at_any_byte_is_completed(log, tmp_path):
    for size in range(len(TABLE)):
        log.table.write_text(TABLE[:size])
        assert reopened(tmp_path)[1] == []
        assert log.table.read_text() == TABLE


@pytest.mark.parametrize("tail", [b"0.5,0.2", b"\0" * 70_000])
def test_torn_last_lines_are_dropped(log, tmp_path, tail):
    for path in (log.table, log.journal):
        path.write_bytes(path.read_bytes() + tail)
    assert len(log.read(CPU)) == 4
    log, warnings = reopened(tmp_path)
    log.append(Samples.unscored(tensor([[0.5]]), Status.DIVERGED))
    assert log.table.read_text() == TABLE + "0.5,-inf,-inf,-inf,diverged\n"
    assert (len(log.read(CPU)), warnings) == (5, [])


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.replace("0.30000000000000004", "0.3").encode(),
        TABLE.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace("\n", "\r").encode(),
        TABLE.encode("utf-16"),
        (TABLE + "0.9,1,1,1,ok\n").encode(),
    ],
)
def test_a_table_saved_by_a_spreadsheet_is_kept_but_not_believed(log, tmp_path, saved):
    log.table.write_bytes(saved)
    [warning] = reopened(tmp_path)[1]
    assert "changed by another program" in warning
    assert (tmp_path / "samples-edited-1.csv").read_bytes() == saved
    assert log.table.read_text() == TABLE


def test_a_damaged_or_missing_journal_is_named(log):
    log.journal.write_text(log.journal.read_text().replace("[[0.1]]", "[[0.1,7]]"))
    with pytest.raises(InputError, match=r"scores.jsonl, line 2, is damaged"):
        log.read(CPU)
    log.journal.unlink()
    with pytest.raises(InputError, match=r"scores.jsonl is missing"):
        log.has_verdict()


def test_other_requirements_are_refused_before_they_are_stored(log):
    with pytest.raises(InputError, match="same requirements"):
        log.append(Samples.scored(tensor([[0.7]]), tensor([[1.0]]), [Column("other")]))
    assert len(log.read(CPU)) == 4
