import math

import pytest
import torch

from gpverify import InputError, Problem
from gpverify.data.samples import Samples, Status
from gpverify.stl.clauses import Column
from gpverify.store.logs.binary_log import BinaryLog
from gpverify.store.logs.json_log import JsonLog
from tests.notifying import texts_into

CPU = torch.device("cpu")
GRID = Problem(None, {"x": (0, 1, 11)}).grid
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


def reopened(log):
    log, warnings = type(log)(log.path.parent, GRID), []
    log.recover(texts_into(warnings))
    return log, warnings


@pytest.fixture(params=[JsonLog, BinaryLog])
def log(request, tmp_path):
    log, _ = reopened(request.param(tmp_path, GRID))
    log.append(Samples.unscored(tensor([[0.0]]), Status.ERROR, "two\nlines"))
    log.append(Samples.unscored(tensor([[0.1]]), Status.DIVERGED))
    scores = tensor([[3.0, 1e-7, -2.0], [1.0, math.inf, 1.0]])
    log.append(Samples.scored(tensor([[0.1 + 0.2], [0.4]]), scores, COLUMNS))
    return log


def test_the_table_gains_its_columns_with_the_first_scores(log):
    assert log.table.path.read_text() == TABLE


def test_clauses_and_messages_come_back_exactly(log):
    samples = log.read(CPU)
    assert samples.columns == tuple(COLUMNS)
    assert samples.points[2].item() == 0.1 + 0.2
    assert samples.scores[2].tolist() == [3.0, 1e-7, -2.0]
    assert samples.status.tolist() == [2, 1, 0, 1]
    assert samples.messages == ("two\nlines", "", "", "")


def test_a_table_cut_at_any_byte_is_completed(log):
    for size in range(len(TABLE)):
        log.table.path.write_text(TABLE[:size])
        assert reopened(log)[1] == []
        assert log.table.path.read_text() == TABLE


@pytest.mark.parametrize("tail", [b"0.5,0.2", b"\0" * 70_000])
def test_torn_last_lines_are_dropped(log, tail):
    for path in (log.table.path, log.path):
        path.write_bytes(path.read_bytes() + tail)
    assert len(log.read(CPU)) == 4
    log, warnings = reopened(log)
    log.append(Samples.unscored(tensor([[0.5]]), Status.DIVERGED))
    assert log.table.path.read_text() == TABLE + "0.5,-inf,-inf,-inf,diverged\n"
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
    log.table.path.write_bytes(saved)
    [warning] = reopened(log)[1]
    assert "changed by another program" in warning
    assert (tmp_path / "samples-edited-1.csv").read_bytes() == saved
    assert log.table.path.read_text() == TABLE


def test_a_damaged_or_missing_log_is_named(log):
    stored = log.path.read_bytes()
    log.path.write_bytes(stored[:30] + b"?" + stored[31:])
    with pytest.raises(InputError, match=rf"{log.FILE}.* is damaged"):
        reopened(log)
    log.path.unlink()
    with pytest.raises(InputError, match=f"{log.FILE} is missing"):
        log.has_verdict()


def test_a_log_cut_at_any_byte_keeps_its_whole_entries_and_takes_more(log):
    stored, whole, counts = log.path.read_bytes(), log.read(), set()
    for size in range(len(stored) + 1):
        log.path.write_bytes(stored[:size])
        log.table.path.unlink()
        again = reopened(log)[0]
        counts.add(count := again.counts.rows)
        again.append(whole[count:])
        assert reopened(log)[0].read().status.tolist() == whole.status.tolist()
        assert log.table.path.read_text() == TABLE
    assert counts == {0, 1, 2, 4}


def test_a_log_that_is_shorter_than_its_table_is_named(log):
    log.path.write_bytes(log.path.read_bytes()[:-5])
    assert f"{log.FILE} was cut short by 2" in reopened(log)[1][0]


def test_the_latest_replacement_stands_and_the_log_only_grows(log):
    before = log.path.read_bytes()
    for score in (5.0, -0.0):
        scores = tensor([[9.0, 9.0, 8.0], [7.0, score, 6.0]])
        log.append(Samples.scored(tensor([[0.4], [0.0]]), scores, COLUMNS), replaces=[3, 0])
    log, warnings = reopened(log)
    assert (log.counts.rows, log.counts.logged, warnings) == (4, 8, [])
    assert log.read().robustness.tolist() == [0.0, -math.inf, -2.0, 8.0]
    assert log.table.path.read_text().splitlines()[1] == "0.0,-0.0,6.0,-0.0,ok"
    assert log.path.read_bytes().startswith(before)


def test_the_binary_log_takes_little_more_than_its_numbers(tmp_path):
    log = BinaryLog(tmp_path, GRID, sync_every=60)
    log.recover(print)
    for row in range(100):
        log.append(Samples.scored(tensor([[row]]), tensor([[1, 2, 3]]), COLUMNS))
    assert log.path.stat().st_size < 100 * (4 * 8 + 1 + 24) + 100
    assert reopened(log)[0].read().columns == tuple(COLUMNS)


def test_other_requirements_are_refused_before_they_are_stored(log):
    with pytest.raises(InputError, match="same requirements"):
        log.append(Samples.scored(tensor([[0.7]]), tensor([[1.0]]), [Column("other")]))
    assert len(log.read(CPU)) == 4
