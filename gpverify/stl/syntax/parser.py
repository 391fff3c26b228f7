"""The grammar: from a formula's text to a syntax tree in which conditions and numbers fit."""

import difflib
from collections.abc import Collection, Iterator
from functools import cache
from typing import Any

from lark import Lark, Token, Tree, UnexpectedToken
from lark.lexer import Lexer

from gpverify import constants
from gpverify.errors import InputError, suggest
from gpverify.stl.syntax.tokens import KEYWORDS, Text, tokenize, written_for_breach

Syntax = Tree[Token]

# Loosest first. Chains are flat, so that their length does not count as nesting.
_GRAMMAR = """
start: xor _END?
?xor: iff (_XOR iff)*
?iff: implies (_IFF implies)*
?implies: or (IMPLIES or)*
?or: and (_OR and)*
?and: since (_AND since)*
?since: unless | since SINCE [interval] unless -> binary
?unless: until | unless UNLESS [interval] until -> binary
?until: unary | until UNTIL [interval] unary -> binary
?unary: comparison | PREFIX unary -> prefix | TEMPORAL [interval] unary -> temporal
?comparison: sum (COMPARE sum)*
?sum: product (SIGN product)*
?product: signed (TIMES signed)*
?signed: power | SIGN signed
?power: atom | atom _POWER signed | atom EXPONENT
?atom: NUMBER -> number
    | NAME -> name
    | NAME _OPEN xor (_COMMA xor)* _CLOSE -> call
    | _OPEN xor _CLOSE
    | NAME _AT sum TO -> shifted
interval: FROM time (_COMMA | _COLON) time TO
time: sum [NAME]
%declare NUMBER NAME PREFIX TEMPORAL UNTIL UNLESS SINCE IMPLIES COMPARE SIGN TIMES EXPONENT
%declare _XOR _IFF _OR _AND _POWER _OPEN _CLOSE FROM TO _AT _COMMA _COLON _END
"""

EDGES = ("rise", "fall")
TRUTHS = {"true": 1, "TRUE": 1, "false": -1, "FALSE": -1}
# How many arguments each takes; `None` for two or more.
_FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "sin", "cos", "initial", *EDGES), 1),
    **{"pow": 2, "min": None, "max": None},
}
_ARITHMETIC = ("sum", "product", "signed", "power", "number", "name", "call", "shifted")


class _Tokens(Lexer):
    """Hands lark tokens that are already made: a word's meaning depends on the signals."""

    def __init__(self, configuration: object) -> None:
        pass

    def lex(self, tokens: Any) -> Iterator[Token]:  # type: ignore[override]
        yield from tokens


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer=_Tokens, propagate_positions=True)


def parse(text: Text, names: Collection[str] | None) -> Syntax:
    """The checked syntax tree. `names` are the signals and parameters, if they are known."""
    if len(text.formula) > constants.MAX_FORMULA_CHARACTERS:
        raise InputError(
            f"{text.origin}: the formula has {len(text.formula):,} characters, past the limit of "
            f"{constants.MAX_FORMULA_CHARACTERS:,}: split it into several requirements"
        )
    tokens: Any = tokenize(text, names)
    if not tokens:
        raise InputError(f'{text.origin}: the formula is empty: write one like "always (x > 0)"')
    try:
        (root,) = operands(_parser().parse(tokens))
    except UnexpectedToken as error:
        raise _syntax_error(text, tokens, error) from None
    _check(text, root)
    if written_for_breach(text, tokens):
        _check_breach_grouping(text, tokens)
    return root


def operands(syntax: Syntax) -> list[Syntax]:
    """The subtrees, without a time interval."""
    return [c for c in syntax.children if isinstance(c, Tree) and c.data != "interval"]


def walk(syntax: Syntax) -> Iterator[Syntax]:
    """`syntax` and all its subtrees, in the order of the text."""
    yield syntax
    for child in syntax.children:
        if isinstance(child, Tree):
            yield from walk(child)


def words(syntax: Syntax) -> list[str]:
    """The values of the tokens directly under `syntax`."""
    return [child.value for child in syntax.children if isinstance(child, Token)]


def span(syntax: Syntax) -> tuple[int, int]:
    """Where `syntax` starts and ends in the text."""
    return syntax.meta.start_pos, syntax.meta.end_pos


def _syntax_error(text: Text, tokens: list[Token], error: UnexpectedToken) -> InputError:
    if error.token.type == "$END":
        end = tokens[-1].end_pos or 0
        kinds = [token.type for token in tokens]
        unclosed = kinds.count("_OPEN") > kinds.count("_CLOSE") and "NUMBER" not in error.expected
        fix = 'add the missing ")"' if unclosed else "complete it"
        return text.error(f"syntax error: the formula ends too soon: {fix}", end, end + 1)
    index = next(i for i, token in enumerate(tokens) if token is error.token)
    for token in reversed(tokens[max(index - 1, 0) : index + 1]):
        close = difflib.get_close_matches(token.value.casefold(), KEYWORDS, n=1, cutoff=0.75)
        if token.type == "NAME" and close and close[0] != token.value:
            message = f'syntax error: unknown operator "{token.value}" (did you mean "{close[0]}"?)'
            return text.error(message, token.start_pos or 0, token.end_pos)
    start, end = error.token.start_pos or 0, error.token.end_pos
    before = [token.type for token in tokens[:index]]
    if error.token.type == "ASSIGN":
        fix = 'compare with "==", "<=" or ">="'
    elif before.count("FROM") + before.count("_AT") > before.count("TO"):
        fix = "write a time window as [start, end]"
    elif error.token.type == "_COMMA":
        fix = "write decimals with a point, and a time window as [start, end]"
    elif text.formula[start:end] == "|":
        fix = "write an absolute value as abs(x)"
    elif "NUMBER" in error.expected:
        fix = 'a signal, a number or "(" belongs here'
    elif error.token.type == "_CLOSE":
        fix = 'it closes no "("'
    else:
        fix = 'an operator such as "and", "<" or "*" belongs here'
    return text.error(f'syntax error: unexpected "{text.formula[start:end]}": {fix}', start, end)


def _check(text: Text, root: Syntax) -> None:
    """Refuse deep nesting, bad calls, and a number where a condition belongs or the reverse."""
    stack = [(root, True, 0)]
    while stack:
        syntax, wants_condition, depth = stack.pop()
        inner, head = operands(syntax), next(iter(words(syntax)), "")
        if inner and depth > constants.MAX_FORMULA_DEPTH:
            raise text.too_deep(*span(syntax))
        if syntax.data == "call":
            _check_call(text, syntax)
        if syntax.data == "implies" and len(inner) > 2:
            message = "a chain of implications is ambiguous: write a -> (b -> c) or (a -> b) -> c"
            raise text.error(message, *span(syntax))
        if wants_condition and syntax.data == "name" and head in TRUTHS:
            syntax.data = "truth"
        is_condition = syntax.data not in _ARITHMETIC or (syntax.data == "call" and head in EDGES)
        if wants_condition and not is_condition:
            message = 'this is a number where a condition belongs: compare it, as in "x > 0"'
            if syntax.data == "name":
                message += f', or define it on a line of its own, as in "{head} := x > 0"'
            raise text.error(message, *span(syntax))
        if is_condition and not wants_condition:
            message = 'this is a condition where a number belongs: join conditions by "and" or "or"'
            raise text.error(message, *span(syntax))
        of_conditions = is_condition and syntax.data != "comparison"
        stack.extend((child, of_conditions, depth + 1) for child in reversed(inner))
        for interval in (
            c for c in syntax.children if isinstance(c, Tree) and c.data == "interval"
        ):
            stack.extend((operands(time)[0], False, depth + 1) for time in operands(interval))


def _check_breach_grouping(text: Text, tokens: list[Token]) -> None:
    """Refuse `a or b => c`, which Breach reads as `a or (b => c)` and other tools do not."""
    after_or = [False]  # for each open bracket
    for token in tokens:
        if token.type == "_OPEN":
            after_or.append(False)
        elif token.type == "_CLOSE":
            after_or.pop()
        elif token.type == "_OR":
            after_or[-1] = True
        elif token.type == "IMPLIES" and after_or[-1]:
            message = 'Breach applies this before the "or": write (a or b) => c, or a or (b => c)'
            raise text.error(message, token.start_pos or 0, token.end_pos)


def _check_call(text: Text, call: Syntax) -> None:
    (name,), given = words(call), len(operands(call))
    if name not in _FUNCTIONS:
        known = [*_FUNCTIONS, *KEYWORDS]
        start = (call.children[0].start_pos or 0) if isinstance(call.children[0], Token) else 0
        message = f'unknown function "{name}"{suggest(name, known)}'
        raise text.error(message, start, start + len(name))
    wanted = _FUNCTIONS[name]
    if given < 2 if wanted is None else given != wanted:
        count = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[wanted]
        raise text.error(f"{name} takes {count}, not {given}", *span(call))
