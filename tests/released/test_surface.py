"""A program written against a release keeps working: the surface may grow, and nothing else."""

import json
from pathlib import Path

import pytest

from tests.released.surface import arguments, describe, keys

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def breaks(old, new, path=""):
    """Each way in which the description `new` fails a program written against `old`."""
    if not isinstance(old, dict):
        if old != new:
            yield f"{path} was {old}, and is {new}"
        return
    for name, value in old.items():
        if name not in new:
            yield f"{path}/{name} is gone"
        elif name == "call":
            yield from call_breaks(value, new[name], path)
        else:
            yield from breaks(value, new[name], f"{path}/{name}")


def call_breaks(old, new, path):
    if new["positional"][: len(old["positional"])] != old["positional"]:
        yield f"{path} took {old['positional']} by position, and takes {new['positional']}"
    for name, default in (new["defaults"] | old["defaults"]).items():
        if name not in new["defaults"]:
            yield f"{path} lost {name}"
        elif name not in old["defaults"]:
            if default == "required":
                yield f"{path} now requires {name}"
        elif default not in ("required", new["defaults"][name]):
            yield f"{path}: the default of {name} was {default}, and is {new['defaults'][name]}"


def test_nothing_that_was_released_is_lost():
    assert RELEASES
    today = describe()
    for release in RELEASES:
        found = list(breaks(json.loads(release.read_text(encoding="utf-8")), today))
        assert not found, "\n".join([f"Changed since {release.stem}:", *found])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_json_of_every_released_command_is_pinned(release):
    pinned = json.loads(release.read_text(encoding="utf-8"))
    answered = {f"gpverify {line.split()[0]}" for line in pinned["json"]}
    assert answered == set(pinned["commands"]) - {"gpverify"}


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda b=1, a=0, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_which_changes_of_a_signature_are_breaks(later, compatible):
    old, new = ({"call": arguments(f)} for f in (lambda a, b=1, *, c=2: None, later))
    assert (not list(breaks(old, new))) == compatible


def test_a_key_may_be_added_at_any_depth_but_not_removed():
    fewer, more = keys({"rows": [{"a": 1}]}), keys({"rows": [{"a": 1, "b": 2}], "c": 3})
    assert list(breaks(fewer, more)) == []
    assert list(breaks(more, fewer)) == ["/rows/[]/b is gone", "/c is gone"]
