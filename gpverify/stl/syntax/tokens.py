"""Splits a formula's text into tokens, and words errors that point into it."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from lark import Token

from gpverify import constants
from gpverify.errors import InputError
from gpverify.stl.syntax.definitions import write_out

# By token type, then by meaning: its spellings.
_SPELLINGS = {
    "PREFIX": {
        "not": "not ! ~ ¬",
        "next": "next X s_next sX ○ ◯",
        "prev": "prev Y",
        "s_prev": "s_prev sY",
    },
    "TEMPORAL": {
        "always": "always G □ ◻ ☐ alw globally []",
        "eventually": "eventually F ◇ ◊ ♢ ⋄ ev <>",
        "historically": "historically H hist",
        "once": "once O",
    },
    "UNTIL": {"until": "until U"},
    "UNLESS": {"unless": "unless W", "release": "release R"},
    "SINCE": {"since": "since S"},
    "_AND": {"and": "and & && ∧ /\\"},
    "_OR": {"or": "or | || ∨ \\/"},
    "IMPLIES": {"implies": "implies -> => → ⇒ ⟶ ⟹"},
    "_IFF": {"iff": "iff <-> <=> ↔ ⇔ ⟷ ⟺"},
    "_XOR": {"xor": "xor ⊕ ⊻"},
    "COMPARE": {
        "<": "<",
        "<=": "<= ≤ ⩽ ≦",
        ">": ">",
        ">=": ">= ≥ ⩾ ≧",
        "==": "==",
        "!=": "!= !== ~= ≠",
    },
    "SIGN": {"+": "+", "-": "- − –"},
    "TIMES": {"*": "* .* × · ⋅", "/": "/ ./ ÷"},
    "_POWER": {"pow": "^ ** .^"},
    "EXPONENT": {"2": "²", "3": "³"},
    "NAME": {"inf": "∞", "true": "⊤", "false": "⊥"},
    "_OPEN": {"(": "( {"},
    "_CLOSE": {")": ") }"},
    "FROM": {"[": "["},
    "TO": {"]": "]"},
    "_COMMA": {",": ","},
    "_COLON": {":": ":"},
    "_END": {";": ";"},
    "ASSIGN": {"=": "="},
    "DEFINE": {":=": ":="},
}
OPERATORS = {
    spelling: (kind, meaning)
    for kind, meanings in _SPELLINGS.items()
    for meaning, spellings in meanings.items()
    for spelling in spellings.split()
}
KEYWORDS = tuple(word for word in OPERATORS if word.isidentifier() and len(word) > 1)
# Breach and S-TaLiRo write a window as a subscript: alw_[0, 2], <>_(0, 2].
OPERATORS |= {
    f"{spelling}_": token
    for spelling, token in OPERATORS.items()
    if token[0] in ("TEMPORAL", "UNTIL", "UNLESS", "SINCE")
}
_BREACH = ("alw", "ev", "hist", "alw_", "ev_", "hist_", "until_", "once_")
_RESERVED = ("not", "and", "or", "always", "eventually", "until")

_SYMBOLS = sorted((s for s in OPERATORS if not s.isidentifier()), key=len, reverse=True)
_DIGITS = r"[0-9](?:_*[0-9])*"
_LETTER = r"(?:[^\W²³]|[$\u0300-\u036f])"
_TOKEN = re.compile(
    rf"""(?P<skip>[\s\ufeff\u200b]+|(?://|\#)[^\n]*|/\*.*?\*/)
    |(?P<NUMBER>0[xX][0-9a-fA-F][0-9a-fA-F_]*|0[bB][01][01_]*
        |(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+−]?{_DIGITS})?)
    |(?P<word>{_LETTER}+(?:\.{_LETTER}+|\[\s*[0-9]+\s*\])*)
    |(?P<now>\[\s*t\s*\])|(?P<_AT>\[\s*t(?=\s*[-+−]))
    |(?P<quoted>"[^"\n]+"|'[^'\n]+'|`[^`\n]+`)
    |(?P<symbol>{"|".join(map(re.escape, _SYMBOLS))})""",
    re.VERBOSE | re.DOTALL,
)
_ELEMENT = re.compile(r"\[\s*[0-9]+(?:\s*,\s*[0-9]+)+\s*\]")  # of a matrix, or else a window
_CONTEXT = 60  # characters shown on each side of an error in a long line


@dataclass(frozen=True)
class Text:
    """A formula as it was written, and the words that say where."""

    formula: str
    origin: str

    def error(self, message: str, start: int = 0, end: int | None = None) -> InputError:
        """An error with carets under the characters from `start` up to `end`."""
        end = len(self.formula) if end is None else end
        before = self.formula[:start].rpartition("\n")[2]
        rest = self.formula[start:].partition("\n")[0]
        marked = rest[: min(end - start, 2 * _CONTEXT)]
        after = rest[len(marked) :]
        before = before if len(before) <= _CONTEXT else "..." + before[-_CONTEXT:]
        after = after if len(after) <= _CONTEXT else after[:_CONTEXT] + "..."
        line = "".join(c if c.isprintable() else " " for c in before + marked + after)
        carets = " " * _width(before) + "^" * max(_width(marked), 1)
        return InputError(f"{self.origin}: {message}\n    {line.rstrip()}\n    {carets}")

    def too_deep(self, start: int, end: int) -> InputError:
        """The error for nesting past the limit."""
        message = (
            f"the formula is nested more than {constants.MAX_FORMULA_DEPTH} levels deep: flatten it"
        )
        return self.error(message, start, end)


def _width(text: str) -> int:
    """Columns that `text` takes in a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def tokenize(text: Text, names: Collection[str] | None) -> list[Token]:
    """The tokens, whose values are meanings and not spellings. `names` is `None` if not known."""
    tokens = write_out(list(_scan(text)), names or (), text.error)
    kinds = [token.type for token in tokens[:3]]
    # rtamt's `out = formula` only names the result.
    labelled = kinds[:2] == ["word", "ASSIGN"] and kinds[2:] not in (["NUMBER"], ["SIGN"], [])
    if labelled and tokens[0] not in (names or ()):
        del tokens[:2]
    for index, token in enumerate(tokens):
        if token.type == "word":
            before = tokens[index - 1].type if index else ""
            after = tokens[index + 1].type if index + 1 < len(tokens) else "_END"
            if token not in OPERATORS or _is_name(token.value, before, after, names):
                tokens[index] = token.update("NAME", "".join(token.split()))
            else:
                tokens[index] = token.update(*OPERATORS[token])
    # Breach's `x[t]` is just `x`.
    tokens = [
        token
        for index, token in enumerate(tokens)
        if token.type != "now" or not index or tokens[index - 1].type != "NAME"
    ]
    return _with_windows(text, tokens)


def _with_windows(text: Text, tokens: list[Token]) -> list[Token]:
    """`tokens`, with round brackets at a window's open ends, and a comma in `[0 2]`."""
    marked: list[Token] = []
    depth = None  # of round brackets inside the present window
    for index, token in enumerate(tokens):
        last = marked[-1] if marked else token
        subscript = last.type in ("TEMPORAL", "UNTIL", "UNLESS", "SINCE") and index
        subscript = subscript and text.formula[: last.end_pos].endswith("_")
        if token.type == "FROM" or (token.type == "_OPEN" and subscript):
            token, depth = token.update("FROM"), 0
        elif token.type == "TO" or (token.type == "_CLOSE" and depth == 0):
            token, depth = token.update("TO"), None
        elif depth is not None:
            depth += (token.type == "_OPEN") - (token.type == "_CLOSE")
            pair = [before.type for before in marked[-2:]] == ["FROM", "NUMBER"]
            if pair and (token.type == "NUMBER" or token.value in ("inf", "Inf")):
                marked.append(token.update("_COMMA", ","))
        marked.append(token)
    return marked


def written_for_breach(text: Text, tokens: list[Token]) -> bool:
    """Whether an operator is spelled as Breach alone spells it."""
    operators = (token for token in tokens if token.type != "NAME")
    return any(text.formula[token.start_pos : token.end_pos] in _BREACH for token in operators)


def _is_name(word: str, before: str, after: str, names: Collection[str] | None) -> bool:
    """Whether a word that spells an operator stands where only a number can."""
    if word in _RESERVED or before in ("NAME", "NUMBER", "EXPONENT", "_CLOSE"):
        return False
    known = names is None or word in names
    if after == "SIGN":
        return known
    follows = before in ("COMPARE", "SIGN", "TIMES", "_POWER") and after not in ("_OPEN", "FROM")
    leads = after in ("COMPARE", "TIMES", "_POWER", "EXPONENT", "_CLOSE", "_COMMA", "now", "_AT")
    return (follows or leads) and (known or len(word) == 1)


def _is_operand(formula: str, start: int, end: int) -> bool:
    """Whether these characters stand where a number does, and a misspelled operator would not."""
    before, after = formula[:start].rstrip(), formula[end:].lstrip()
    follows = before.endswith(tuple("<>=+-*/^≤≥")) and not before.endswith(("->", "=>"))
    return follows or after.startswith(tuple("<>=+-*/^≤≥≠),²³")) or after.startswith("!=")


def _scan(text: Text) -> Iterator[Token]:
    formula, position, depth = text.formula, 0, 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        # Only Breach's definitions take # for a comment. Elsewhere it may be meant as "not equal".
        if match is None or (formula[position] == "#" and ":=" not in formula):
            character = formula[position]
            shown = f'"{character}"' if character.isprintable() else f"U+{ord(character):04X}"
            message = f"unexpected character {shown}: remove it, or put the whole name in quotes"
            raise text.error(message, position, position + 1)
        kind, value, position = str(match.lastgroup), match.group(), match.end()
        element = _ELEMENT.match(formula, position) if kind == "word" else None
        if (
            element
            and value not in OPERATORS
            and _is_operand(formula, match.start(), element.end())
        ):
            value, position = value + element.group(), element.end()
        elif kind == "symbol":
            kind, value = OPERATORS[value]
        elif kind == "quoted":
            kind, value = "NAME", value[1:-1]
        depth += (kind == "_OPEN") - (kind == "_CLOSE")
        if depth > constants.MAX_FORMULA_DEPTH:
            raise text.too_deep(*match.span())
        if kind != "skip":
            yield Token(kind, value, start_pos=match.start(), end_pos=position)
