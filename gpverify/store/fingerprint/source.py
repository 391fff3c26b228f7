"""Guesses from a model's source which of its names and texts bear on a score.

Idle ones are used only to print, to wait, to add to a log, or to give up whatever the point, as in
`if licence_is_down: raise ...`, or are assigned from a clock. An idle value is still recorded: the
guess decides only whether a change to it is refused or doubted.
"""

import ast
import linecache
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType

_REPORTS = {"print", "sleep", "debug", "info", "warning", "warn", "error", "exception"}
_ADDS = {"append", "extend", "add", "put"}
_EXITS = {"exit", "_exit", "kill", "abort"}
# Calls that answer differently in each process, for timing and for naming scratch files.
_VOLATILE = {
    *("time", "time_ns", "perf_counter", "perf_counter_ns", "monotonic", "monotonic_ns"),
    *("now", "utcnow", "today", "strftime", "ctime", "asctime", "localtime", "gmtime"),
    *("getpid", "uuid1", "uuid4", "mkdtemp"),
}
_MAKES_PATHS = {"", "Path", "with_name", "resolve", "join", "dirname", "abspath", "str"}

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def idle_words(code: CodeType) -> set[str]:
    """The variables, attributes and texts in a function that may not change its answer."""
    tree = _module_of(code)
    idle = _volatile(tree)
    functions = _functions(tree).get(code.co_firstlineno, [])
    every = {_word(node) for function in functions for node in ast.walk(function)}
    needed = {_word(node) for function in functions for node in _effective(function, set())}
    return idle | (every - needed)


def operands(code: CodeType) -> set[str]:
    """The values that a function works its answer out from by arithmetic, unless they are times.

    Each is spelled without quotes, as `SETTINGS[gain]`, or as `.gain` for `self.gain`.
    """
    tree, paths = _module_of(code), set()
    for function in _functions(tree).get(code.co_firstlineno, []):
        assigned: dict[str, list[ast.AST]] = {}
        for node in ast.walk(function):
            if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign) and node.value:
                for name in _assigned(node):
                    assigned.setdefault(name, []).append(node)
        answers = [node.value for node in ast.walk(function) if isinstance(node, ast.Return)]
        waiting: list[tuple[ast.AST | None, bool]] = [(answer, False) for answer in answers]
        waiting += [(function.body, False)] if isinstance(function, ast.Lambda) else []
        seen = set()
        while waiting:
            part, in_arithmetic = step = waiting.pop()
            if part is None or step in seen or isinstance(part, ast.JoinedStr):
                continue
            seen.add(step)
            if isinstance(part, ast.BinOp | ast.AugAssign):
                timed = any(_is_time(term, tree) for term in ast.iter_child_nodes(part))
                in_arithmetic = not timed and not isinstance(part.op, ast.Mod)  # as in "%d" % job
            elif isinstance(part, ast.Name) and part.id in assigned:
                waiting += [(statement, in_arithmetic) for statement in assigned[part.id]]
                continue
            elif isinstance(part, ast.Name | ast.Attribute | ast.Subscript):
                if in_arithmetic and not _is_time(part, tree):
                    paths.add(_path(part))
                in_arithmetic = False
            elif not isinstance(part, ast.UnaryOp | ast.Assign | ast.AnnAssign):
                in_arithmetic = False
            waiting += [(child, in_arithmetic) for child in ast.iter_child_nodes(part)]
    return paths


def read_within(code: CodeType, kind: type[ast.AST]) -> set[str]:
    """The values that a function needs inside nodes of `kind`, spelled as by `operands`.

    A node that involves a time is passed over.
    """
    tree = _module_of(code)
    functions = _functions(tree).get(code.co_firstlineno, [])
    nodes = (
        n for function in functions for n in _effective(function, set()) if isinstance(n, kind)
    )
    return {
        _path(part)
        for node in nodes
        if not any(_is_time(term, tree) for term in _terms(node))
        for part in ast.walk(node)
        if isinstance(part, ast.Name | ast.Attribute | ast.Subscript)
    }


def clock_words(code: CodeType) -> set[str]:
    """The variables, and after a dot the keys, that a function's module sets from a clock."""
    return _clock_words(_module_of(code))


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
    constants = set()
    for node in (node for node in nodes if id(node) not in unused):
        if isinstance(node, ast.Constant):
            constants.add(_word(node))
        elif isinstance(node, ast.JoinedStr):
            constants.add("".join(_word(part) or "*" for part in node.values))
    return constants - {""}


def _module_of(code: CodeType) -> ast.Module:
    linecache.checkcache(code.co_filename)
    return _parse("".join(linecache.getlines(code.co_filename)))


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
    by_line: dict[int, list[_Function]] = {}
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", ()), node][0]
            by_line.setdefault(first.lineno, []).append(node)
    return by_line


def _path(node: ast.AST) -> str:
    return re.sub(r"^self(?=\.)|'", "", ast.unparse(node))


def _terms(node: ast.AST) -> Iterator[ast.AST]:
    """`node` and its parts, without the containers that they are taken from."""
    yield node
    if not isinstance(node, ast.Attribute | ast.Subscript):
        for child in ast.iter_child_nodes(node):
            yield from _terms(child)


def _is_time(node: ast.AST, tree: ast.Module) -> bool:
    return _called(node) in _VOLATILE or _key(node) in _clock_words(tree)


@lru_cache(maxsize=32)
def _clock_words(tree: ast.Module) -> set[str]:
    """The variables, keys and keywords that are given a clock's reading, as `_key` spells them."""
    words = set()
    for node in ast.walk(tree):
        given: list[tuple[str, ast.AST]] = []
        if isinstance(node, ast.Dict):
            given = [(f".{_word(k)}", v) for k, v in zip(node.keys, node.values, strict=True) if k]
        elif isinstance(node, ast.keyword):
            given = [(f".{node.arg}", node.value)]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            given = [(_key(part), node) for target in targets for part in ast.walk(target)]
        words |= {word for word, value in given if _VOLATILE & set(map(_called, ast.walk(value)))}
    return words - {"."}


@lru_cache(maxsize=32)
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


def _key(node: ast.AST) -> str:
    """A variable's name, or a dot and the name of an attribute or an item."""
    if isinstance(node, ast.Name):
        return node.id
    return "." + _word(node.slice if isinstance(node, ast.Subscript) else node)


def _word(node: ast.AST) -> str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
        return node.value if isinstance(node.value, str) else node.value.decode(errors="replace")
    return node.id if isinstance(node, ast.Name) else getattr(node, "attr", "")
