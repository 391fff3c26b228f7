"""Some operations raise on CUDA under `torch.use_deterministic_algorithms`, and never on a CPU."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "gpverify"
# These sum integers or masks, which is deterministic.
COUNTING = {"(~values.isfinite()).cumsum(0)", "wanted.cumsum(0)", "unseen.cumsum(0)"}


def refused(source):
    """The calls in `source` that are on torch's list."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            name, owner, text = node.func.attr, ast.unparse(node.func.value), ast.unparse(node)
            if owner in ("np", "statistics") or owner.endswith(".cpu()") or text in COUNTING:
                continue
            more = len(node.args) > (owner == "torch")
            keywords = {keyword.arg for keyword in node.keywords}
            if (
                name in ("histc", "put_")
                or (
                    name in ("median", "nanmedian", "cumsum", "cumsum_")
                    and (more or "dim" in keywords)
                )
                or (name == "bincount" and (more or "weights" in keywords))
                or (name.startswith("scatter_reduce") and "'prod'" in text)
            ):
                yield text


@pytest.mark.parametrize("call", ["x.median(0)", "torch.median(x, dim=1)", "x.cumsum(0)"])
def test_such_a_call_is_found(call):
    assert list(refused(f"y = x.median() + {call}")) == [call]


def test_the_package_has_none():
    """Instead: sort and take the middle row, or `.cpu().cumsum(0)`."""
    found = {path.name: list(refused(path.read_bytes())) for path in PACKAGE.rglob("*.py")}
    assert not {name: calls for name, calls in found.items() if calls}
