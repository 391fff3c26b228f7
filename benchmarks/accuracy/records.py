"""The study's records: a line of JSON for each trial."""

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

Runs = dict[int, dict[str, Any]]
Records = dict[str, dict[str, Runs]]


def read_records(path: Path) -> Records:
    """The trials by problem, method and seed."""
    records: Records = defaultdict(lambda: defaultdict(dict))
    for line in path.read_text().splitlines() if path.exists() else []:
        with suppress(json.JSONDecodeError):  # a torn line's trial is simply run again
            record = json.loads(line)
            records[record["problem"]][record["method"]][record["seed"]] = record
    return records
