"""The JSON files of earlier formats, given today's keys as they are read.

Each step goes by the keys that are there, since later work may have rewritten only some files.
"""

from typing import Any

from gpverify.store.migrations.caveat_codes import coded

Json = dict[str, Any]


def upgraded_manifest(manifest: Json, *, has_json_log: bool) -> Json:
    """run.json."""
    manifest = dict(manifest)
    if "warnings" in manifest:  # up to format 4
        manifest["caveats"] = coded(manifest.pop("warnings"))
    if manifest.get("bulk", {}).get("estimated"):
        estimated = _with_caveats(manifest["bulk"]["estimated"])
        manifest["bulk"] = manifest["bulk"] | {"estimated": estimated}
    # A sweep of format 1 or 2 has the log of a search, and keeps it.
    if manifest["kind"] == "sweep" and (manifest["format"] < 3 or has_json_log):
        manifest["log"] = "json"
    return manifest


def upgraded_result(stored: Json) -> Json:
    """The result.json of a run."""
    state = dict(stored["result"])
    state["summary"] = _with_caveats(state["summary"])
    if bulk := state.get("bulk"):
        estimate = bulk["estimate"] and _with_caveats(bulk["estimate"])
        state["bulk"] = {"metrics": None} | bulk | {"estimate": estimate}  # format 3 has none
    return {"logged": stored["simulations"]} | stored | {"result": state}


def upgraded_sweep(stored: Json) -> Json:
    """The result.json of a sweep. Formats 1 and 2 have no provenance."""
    return {"provenance": None} | _with_caveats(stored)


def _with_caveats(stored: Json) -> Json:
    return stored if "caveats" in stored else stored | {"caveats": coded(stored["warnings"])}
