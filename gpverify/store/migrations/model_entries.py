"""A model's entry as formats 1 to 4 stored it, which is told from today's by its keys.

Formats 1 and 2 have only a name, files and contents. Formats 3 and 4 lack the incidental values,
and have `None` for the digest of a value that the model changed itself.
"""

from gpverify.store.folder import Json


def upgraded(old: Json, new: Json) -> Json:
    """`old` in the shape of `new`. A value that it did not record is absent, and so is doubted."""
    if "kinds" in old:
        return old
    # The value called "model" is its name, which every format has.
    values = old.get("values", {"model": new["values"]["model"]})
    return {
        "data": new["data"],
        "code": {},
        "environment": new["environment"],
        **old,
        "values": {name: digest for name, digest in values.items() if digest},
        "written": [name for name, digest in values.items() if not digest],
        "incidental": {},
        "kinds": new["kinds"],
        "state": None,
    }


def unwatched_files(old: Json, new: Json) -> list[str]:
    """A warning of the data files in `new`, if `old` is from before these were watched."""
    files = [key for key, file in new["data"].items() if file["digest"]]
    if "data" in old or not files:
        return []
    return [
        "The stored simulations are from a release that did not watch data files. They are "
        f"reused, which is wrong if {', '.join(files)} changed since."
    ]
