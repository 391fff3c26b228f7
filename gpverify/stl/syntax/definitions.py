"""Named parts of a formula: Breach's `p := ...` and `param k = 2`, MoonLight's `formula p =`."""

from collections.abc import Callable, Collection
from itertools import pairwise
from typing import NamedTuple

from lark import Token

from gpverify import constants
from gpverify.errors import InputError

Complain = Callable[[str, int, int | None], InputError]
"""Makes an error that points from one character up to another."""


class _Definition(NamedTuple):
    name: Token
    body: list[Token]
    is_constant: bool


def write_out(tokens: list[Token], names: Collection[str], complain: Complain) -> list[Token]:
    """The formula's tokens, with each defined name replaced by its definition in brackets.

    The formula is the one definition that no other uses. `names` are the signals and parameters.
    """
    defined: dict[str, _Definition] = {}
    for definition in _definitions(tokens):
        name = definition.name
        if name in defined or (definition.is_constant and name in names):
            message = f'"{name}" already has a meaning here: remove or rename this definition'
            raise complain(message, name.start_pos or 0, name.end_pos)
        defined[name] = definition
    if not defined:
        return tokens
    uses = {name: _uses(definition, defined) for name, definition in defined.items()}
    used = {defined[name].body[index] for name in uses for index in uses[name]}
    roots = [name for name in defined if name not in used and not defined[name].is_constant]
    if len(roots) != 1:
        name = defined[next(iter(roots or defined))].name
        message = "exactly one definition must use the others: give each formula a requirement"
        raise complain(message, name.start_pos or 0, name.end_pos)
    written: list[Token] = []

    def write(name: str, depth: int) -> None:
        for index, token in enumerate(defined[name].body):
            if (
                depth > constants.MAX_FORMULA_DEPTH
                or len(written) > constants.MAX_FORMULA_CHARACTERS
            ):
                message = "written out, this is circular or too long: simplify the definitions"
                raise complain(message, token.start_pos or 0, token.end_pos)
            if index in uses[name]:
                written.append(token.update("_OPEN", "("))
                write(token, depth + 1)
                written.append(token.update("_CLOSE", ")"))
            else:
                written.append(token.update())

    write(roots[0], 0)
    return written


def _definitions(tokens: list[Token]) -> list[_Definition]:
    """Nothing, unless the text starts with a definition, perhaps after a list of signals."""
    heads: list[tuple[int, int]] = []  # where each starts, and where its name stands
    for index, (name, sign) in enumerate(pairwise(tokens)):
        if name.type == "word" and sign.type in ("DEFINE", "ASSIGN"):
            announced = index > 0 and tokens[index - 1] in ("formula", "param", ",")
            if announced or sign.type == "DEFINE":
                heads.append((index - announced, index))
    preamble = tokens[: heads[0][0]] if heads else []
    listed = preamble[:1] == ["signal"] and all(t.type in ("word", "_COMMA") for t in preamble)
    if preamble and not listed:
        return []
    definitions = []
    for (start, index), (stop, _) in pairwise([*heads, (len(tokens), 0)]):
        body = tokens[index + 2 : stop]
        body = body[:-1] if body and body[-1].type == "_END" else body
        definitions.append(_Definition(tokens[index], body, tokens[start] in ("param", ",")))
    return definitions


def _uses(definition: _Definition, defined: Collection[str]) -> set[int]:
    """Where its body names another definition. `x[t]` is always a signal."""
    body = definition.body
    after = [*(token.type for token in body[1:]), ""]
    return {
        index
        for index, token in enumerate(body)
        if token.type == "word"
        and token in defined
        and token != definition.name
        and after[index] not in ("now", "_AT", "_OPEN")
    }
