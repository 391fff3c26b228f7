"""Reads from a model's source which of its names and texts cannot change a score.

Those are the ones used only to print, to wait, to add to a log, or to give up whatever the point,
as in `if licence_is_down: raise ...`. Everything else is taken to matter.
"""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType

_REPORTS = {"print", "sleep", "debug", "info", "warning", "warn", "error", "exception"}
_ADDS = {"append", "extend", "add", "put"}
_EXITS = {"exit", "_exit", "kill", "abort"}
# Calls that answer differently in each process, for timing and for naming scratch files.
_VOLATILE = {"time", "perf_counter", "monotonic", "now", "strftime", "getpid", "uuid4", "mkdtemp"}
_MAKES_PATHS = {"", "Path", "with_name", "resolve", "join", "dirname", "abspath", "str"}

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def idle_words(code: CodeType) -> set[str]:
    """The variables, attributes and texts in a function that cannot change its answer."""
    linecache.checkcache(code.co_filename)
    tree = _parse("".join(linecache.getlines(code.co_filename)))
    idle = _volatile(tree)
    functions = _functions(tree).get(code.co_firstlineno, [])
    every = {_word(node) for function in functions for node in ast.walk(function)}
    needed = {_word(node) for function in functions for node in _effective(function, set())}
    return idle | (every - needed)


def texts(source: bytes) -> set[str]:
    """The texts in a module that may name a file that it needs. `*` stands for a formatted part."""
    tree = _parse(source)
    nodes = list(_effective(tree, set()))
    idle = _variables(tree) - set(map(_word, nodes))
    unused = {  # as in `FLAG = Path(__file__).with_name("stop")`
        id(node)
        for statement in tree.body
        if isinstance(statement, ast.Assign)
        and set(_assigned(statement)) <= idle
        and set(map(_called, ast.walk(statement))) <= _MAKES_PATHS
        for node in ast.walk(statement)
    }
    found = set()
    for node in (node for node in nodes if id(node) not in unused):
        if isinstance(node, ast.Constant):
            found.add(_word(node))
        elif isinstance(node, ast.JoinedStr):
            found.add("".join(_word(part) or "*" for part in node.values))
    return found - {""}


@lru_cache(maxsize=32)
def _parse(source: str | bytes) -> ast.Module:
    """An empty module where the source is unreadable, so that nothing in it counts as idle."""
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


@lru_cache(maxsize=32)
def _functions(tree: ast.Module) -> dict[int, list[_Function]]:
    """By first line, which is that of the first decorator if there is one."""
    found: dict[int, list[_Function]] = {}
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", ()), node][0]
            found.setdefault(first.lineno, []).append(node)
    return found


def _volatile(tree: ast.Module) -> set[str]:
    return {
        name
        for statement in tree.body
        if isinstance(statement, ast.Assign | ast.AnnAssign)
        and any(_called(node) in _VOLATILE for node in ast.walk(statement))
        for name in _assigned(statement)
    }


def _effective(node: ast.AST, varying: set[str]) -> Iterator[ast.AST]:
    """The nodes that may bear on a score. `varying` variables may depend on the point."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, _Function):
        varying = _varying(node, varying)
    elif isinstance(node, ast.Raise) or (
        isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    ):
        return
    elif isinstance(node, ast.Expr) and isinstance(call := node.value, ast.Call):
        if _called(call) in _REPORTS and all(word.arg != "file" for word in call.keywords):
            # What the arguments call may do more than make a text.
            children = [n for part in call.args for n in ast.walk(part) if isinstance(n, ast.Call)]
        elif _called(call) in _ADDS and isinstance(call.func, ast.Attribute):
            children = [*call.args, *call.keywords]
    elif isinstance(node, ast.If):
        gives_up = isinstance(last := node.body[-1], ast.Raise) or (
            isinstance(last, ast.Expr) and _called(last.value) in _EXITS
        )
        script = ast.unparse(node.test) == "__name__ == '__main__'"
        if script or (gives_up and not _variables(node.test) & varying):
            children = list(node.orelse)
    if not isinstance(getattr(node, "ctx", None), ast.Store):
        yield node
    for child in children:
        yield from _effective(child, varying)


def _varying(function: _Function, outer: set[str]) -> set[str]:
    """The arguments, and the variables of any statement that involves one of them."""
    varying = outer | {node.arg for node in ast.walk(function) if isinstance(node, ast.arg)}
    varying -= {"self"}
    statements = [n for n in ast.walk(function) if isinstance(n, ast.stmt) and n is not function]
    while True:
        more = {name for s in statements if _variables(s) & varying for name in _assigned(s)}
        if more <= varying:
            return varying
        varying |= more


def _variables(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def _assigned(statement: ast.AST) -> Iterator[str]:
    for node in ast.walk(statement):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            yield from _variables(node)


def _called(node: ast.AST) -> str:
    return _word(node.func) if isinstance(node, ast.Call) else ""


def _word(node: ast.AST) -> str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
        return node.value if isinstance(node.value, str) else node.value.decode(errors="replace")
    return node.id if isinstance(node, ast.Name) else getattr(node, "attr", "")
