"""`gpverify monitor` on logs as other tools write them."""

import pytest

from tests.workflows.disc import cli, cli_json

BELOW = "always (x < 1)"
DWELL = "always[0,2] ((gear != 2 and next (gear == 2)) -> next always[0,2] (gear == 2))"
ROS = "%time,field.data|" + "|".join(
    f"{1_700_000_000 * 10**9 + k * 500_000_000},{x}" for k, x in enumerate([0.2, 3, 0.2, 0.2, 0.2])
)
MILLISECONDS = "time,speed|1000,0|1020,40|1040,90|1060,130|1080,100|1100,100"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def monitor(here, formula, table, *flags):
    (here / "t.csv").write_text(table.replace("|", "\n") + "\n", encoding="utf-8")
    return cli_json("monitor", formula, "t.csv", *flags)


@pytest.mark.parametrize("flags", [(), ("--step", "1"), ("--step", "0.1")])
@pytest.mark.parametrize(
    ("formula", "table", "expected"),
    [
        (BELOW, "time,x|0,0.2|1,0.7|2,1.2|2,0|3,0.5", -0.2),
        (BELOW, "time,x|0,0|1,0|1.4,5|1.6,0|2,0|3,0", -4),
        (BELOW, "time,x|0,0|1,0|2,0|2.9,5", -4),
        (BELOW, "time,x|0,0.1|1,0.4|2,0.2|2,0.2", 0.6),
        ("always (abs(gear - 2) > 0.5)", "time,gear|0,1|0.9,1|1.1,3|2,3", 0.5),
        ("always[0,2] (field.data < 1)", ROS, -2),
        ("always (ch1 < 1)", "time,ch1|second,Volt|0,0.1|0.001,0.4|0.002,0.2", 0.6),
        ("eventually (closed > 0.5)", "time,closed|0,false|1,true|2,TRUE", 0.5),
        ("always (y[1] < 9)", "time,y|0,1 2 3|1,4 5.5 6", 3.5),
        ("G[0,2] x < 1", "time,x|,Unit: m|,Interp: zoh|0,0.1|1,0.4|3,7.5", 0.6),
    ],
)
def test_every_row_counts_and_no_other(here, formula, table, expected, flags):
    assert monitor(here, formula, table, *flags)["robustness"] == pytest.approx(expected)


def test_whole_numbers_that_may_be_a_ramp_or_modes(here):
    found = monitor(here, "always[0, 1] (x < 1)", "time,x|0,0|0.2,0|2,90")
    assert found["robustness"] == pytest.approx(-39)
    assert "interpolating x" in found["warnings"][-1]
    assert monitor(here, "always[0, 1] (x == 0)", "time,x|0,0|0.2,0|2,90")["satisfied"]


def test_a_tie_is_shown_as_0_with_its_verdict(here):
    holds = monitor(here, DWELL, "time,gear|0,1|1,1|2,2|3,2|4,2|5,2|6,2")
    assert (holds["robustness"], holds["satisfied"]) == (0, True)
    assert cli("monitor", DWELL, "t.csv").stdout == "robustness 0: satisfied\n"
    assert not monitor(here, DWELL, "time,gear|0,1|1,1|2,2|3,3|4,3|5,3|6,3")["satisfied"]


STAMPS = {  # each is 0, 0.5, 1 and 1.5 s
    "t": "0|0.5|1|1.5",
    "Time_s": "0|0.5|1|1.5",
    "Second": "-5.0e-01|0.0e+00|5.0e-01|1.0e+00",
    "#timestamp [ns]": "1403636579000000001|1403636579500000001|1403636580000000001"
    "|1403636580500000001",
    "Time (hh:mm:ss)": "10:00:00|10:00:00.5|10:00:01|10:00:01.5",
    "tout": "0.0e-00 s|5.0e-01 s|1 s|1.5 s",
    "Time (ms)": "0|500|1000|1500",
    "t [µs]": "0|5e5|1e6|1.5e6",
    "TimeUS": "7000000|7500000|8000000|8500000",
    "time_boot_ms": "100|600|1100|1600",
    "Time": "0 sec|0.5 sec|1 sec|1.5 sec",
    "TIME": "0ms|500ms|1s|1.5s",
    "timestamp": "1700000000000|1700000000500|1700000001000|1700000001500",
    "stamp": "1700000000.1|1700000000.6|1700000001.1|1700000001.6",
    "time": "2024-03-01T10:00:00Z|2024-03-01T10:00:00.5Z|2024-03-01T11:00:01+01:00"
    "|2024-03-01T10:00:01.500000000Z",
    "Date/Time": "31.12.2023 23:59:59|31.12.2023 23:59:59.5|01.01.2024 00:00:00"
    "|01.01.2024 00:00:00.5",
    "Zeit": "11:59:59 AM|11:59:59.5 AM|12:00:00 PM|12:00:00.5 PM",
    "elapsed": "0 days 00:00:00|0 days 00:00:00.5|0 days 00:00:01|0 days 00:00:01.5",
    "x-axis": "ms|0|500|1000|1500",
    "timestamp,timestamp_sample": "1000000000,0|1000500000,0|1001000000,0|1001500000,0",
    "header.stamp.sec,header.stamp.nanosec": "7,500000000|8,0|8,500000000|9,0",
    "Date,Time": "2024-02-29,23:59:59.5|2024-03-01,00:00:00|2024-03-01,00:00:00.5"
    "|2024-03-01,00:00:01",
}


@pytest.mark.parametrize(("name", "stamps"), STAMPS.items(), ids=list(STAMPS))
def test_time_under_its_usual_names_and_forms(here, name, stamps):
    cells = [name, *stamps.split("|")]
    values = [*["x", "V"][: len(cells) - 4], "0.1", "0.2", "0.4", "9"]
    table = "|".join(map(",".join, zip(cells, values, strict=True)))
    found = monitor(here, "always[0, 1] (x < 1)", table)
    assert (found["robustness"], found["warnings"]) == (pytest.approx(0.6), [])


def test_nanoseconds_since_1970_keep_their_last_digit(here):
    rows = "|".join(f"{1_700_000_000 * 10**9 + k},{k}" for k in (1, 2, 4, 5))
    assert monitor(here, "always[0, 3 ns] (x < 9)", f"time,x|{rows}")["robustness"] == 5


def test_a_unit_that_the_file_does_not_give(here):
    formula = "always[0,0.1] (speed < 120)"
    assert "only one sample" in monitor(here, formula, MILLISECONDS)["warnings"][-1]
    assert "only one sample" in cli("monitor", formula, "t.csv").stderr
    renamed = MILLISECONDS.replace("time", "clock")
    found = monitor(here, formula, renamed, "--time", "clock", "--time-unit", "ms")
    assert (found["robustness"], found["warnings"]) == (-10, [])
    sheet = "time,x|45352.5,0.1|45353.5,0.4"
    assert "spreadsheet" in monitor(here, "always[0, 1] (x < 1)", sheet)["warnings"][0]
    dotted = "time,x|01.03.2024,0.1|02.03.2024,0.4|03.03.2024,9"
    assert monitor(here, "always[0, 86400] (x < 1)", dotted)["robustness"] == 0.6
    px4 = "timestamp,x|81000000,0.1|81504000,0.4|82000000,0.2|82500000,9"
    found = monitor(here, "always[0, 1] (x < 1)", px4)
    assert found["robustness"] == pytest.approx(0.6)
    assert "microseconds" in found["warnings"][0]
    assert not monitor(here, BELOW, px4)["warnings"]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("time,x|0,1|2,1|1,1", (), 'line 4: "1" in column "time" is earlier'),
        ("time,x|01/02/2024 10:00,1|02/02/2024 10:00,1", (), "line 3"),
        ("time,x|10:00,1|10:01,1", (), "hours or minutes"),
        ("time,x|0 s,1|1 m,1", (), "line 3"),
        ("time,x|0,1|0,2", (), "must increase"),
        ("time,x|0,1|1,1", ("--time-unit", "m"), "unknown --time-unit"),
        ("time,x|0,1|1,1", ("--time", "clock"), 'no column "clock"'),
    ],
)
def test_time_that_cannot_be_read(here, table, flags, message):
    (here / "t.csv").write_text(table.replace("|", "\n"))
    assert message in cli("monitor", BELOW, "t.csv", *flags, status=2).stderr
