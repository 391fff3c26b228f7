"""What differs between two entries of a model: what is refused, and what is only doubted."""

import re
import sys

from gpverify.store.fingerprint.files import changed_files
from gpverify.store.folder import Json
from gpverify.store.migrations.model_entries import upgraded

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def model_changes(old: Json, new: Json) -> list[str]:
    """The differences that plainly could change a simulation."""
    old = upgraded(old, new)
    if old["name"] != new["name"]:
        return [f"its model ({old['name'] or 'none'}, now {new['name'] or 'none'})"]
    before, now = old["files"], new["files"]
    renamed = before.keys() != now.keys() and sorted(before.values()) == sorted(now.values())
    files = [] if renamed else [name for name in before | now if before.get(name) != now.get(name)]
    if files := files or changed_files(old["data"], new["data"]):
        return [f"the file {name}" for name in files]
    names = _replaced(old["code"].get(PYTHON, {}), new["code"].get(PYTHON, {}))
    names = names or [n for n in _replaced(old["values"], new["values"]) if n not in old["written"]]
    if names or old["contents"] != new["contents"]:
        shown = list(dict.fromkeys(map(_shown, names))) or _doubted(old, new)
        which = f": {', '.join(shown[:3])}" if shown else ""
        return [f"the model's code, weights or settings{which} (random weights need a fixed seed)"]
    return []


def unsure_model_changes(old: Json, new: Json) -> list[str]:
    """The values that differ but may not matter, and those that cannot be compared."""
    return [
        f"the code of {name}" if name.endswith("()") else f"the value of {name}"
        for name in _doubted(upgraded(old, new), new)
    ]


def only_clocks_differ(old: Json, new: Json) -> bool:
    """Whether each of the `unsure_model_changes` is a clock's reading."""
    return set(_doubted(upgraded(old, new), new)) <= set(map(_shown, new["clocks"]))


def differing(old: Json, new: Json) -> list[str]:
    """The names whose digests differ between two tables, or that only one of them has."""
    return [name for name in old | new if old.get(name, "") != new.get(name, "")]


def _replaced(old: Json, new: Json) -> list[str]:
    return [name for name in differing(old, new) if name in old and name in new]


def _doubted(old: Json, new: Json) -> list[str]:
    names = [name for name, digest in new["incidental"].items() if digest is None]
    if PYTHON not in old["code"] and not new["files"]:  # another Python has other instructions
        names += new["code"][PYTHON]
    if old["state"] != new["state"]:  # else the model is just as the last simulation left it
        refused = set(_replaced(old["values"], new["values"])) - set(old["written"])
        names += [name for name in differing(old["values"], new["values"]) if name not in refused]
        names += differing(old["incidental"], new["incidental"])
        names += differing(old["kinds"], new["kinds"])
    shown = set(map(_shown, names))
    # A container stands for its members.
    return sorted(
        name
        for name in shown
        if not any(name[: mark.start()] in shown for mark in re.finditer(r"[.\[]", name))
    )


def _shown(name: str) -> str:
    """`name` as the user would write it, without the marks that tell namesakes apart."""
    return re.sub(r"\['([^']*)'\]", r'["\1"]', re.sub(r"^([^\[']*)'+", r"\1", name))
