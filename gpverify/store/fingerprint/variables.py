"""Reads the user's functions and classes for the variables that they lead to."""

import ast
import hashlib
import os
import re
import sys
from collections import deque
from collections.abc import Iterator
from datetime import date
from functools import cached_property
from pathlib import Path, PurePath
from time import struct_time
from types import CodeType, FunctionType, ModuleType
from uuid import UUID

from gpverify.simulation.tracebacks import origin
from gpverify.store.fingerprint.content import ARRAYS, REALS, author, code_digest, text_of
from gpverify.store.fingerprint.digest import instructions
from gpverify.store.fingerprint.members import Members, closure_of, defaults_of
from gpverify.store.fingerprint.source import clock_words, idle_words, operands, read_within

# Python sets these in every module or class.
_IMPLICIT = {*vars(ModuleType("")), "__file__", "__cached__", "__builtins__", "__path__"}
_IMPLICIT |= {"__annotations__", "__class__", "__dict__", "__module__"}


class CodeReader:
    """What the functions and classes that were read so far have in them.

    Attributes:
        first_pass: Whether the code that is read now plainly bears on a score.
        variables: Those that plainly matter, each with a name of its own, for the caller to take.
        code: Digests of the user's functions, which hold for one version of Python.
        incidental_code: Digests of the functions that were read after the first pass.
        texts: The texts that the functions spell, of which some may name files.
        environment: Short digests of the environment variables that the functions read.
        libraries: The name of the library's module that a variable holds.
        folders: Those of the user's source files that were met.
    """

    def __init__(self) -> None:
        self.first_pass = True
        self.variables: deque[tuple[str, object]] = deque()
        self.code: dict[str, str] = {}
        self.incidental_code: dict[str, str] = {}
        self.texts: set[str] = set()
        self.environment: dict[str, str] = {}
        self.libraries: dict[str, str] = {}
        self.folders: dict[Path, None] = {}
        self._spelled: set[str] = set()  # every name in any function
        self._needed: set[str] = set()  # names that some function needs
        self._idle: set[str] = set()  # and that some function has no need of
        self._evident_code: list[CodeType] = []
        self._read: dict[type[ast.AST], set[str]] = {}
        self._stamps: set[str] = set()  # variables and keys that are set from a clock
        self._names = {"model"}
        self._given: dict[tuple[str, int], object] = {}
        self._deferred: Members = []
        self._modules: dict[ModuleType, str] = {}
        self._classes: dict[type, dict[str, object]] = {}

    def needs(self, attribute: str) -> bool:
        """Whether an attribute of one of the user's objects plainly matters."""
        return attribute in self._needed or not (attribute[:1] == "_" or attribute in self._idle)

    def plainly_uses(self, name: str, value: object) -> bool:
        """Whether a function does more with `value`, called `name`, than one does with a label.

        That is arithmetic with a number, comparing a number or a text, or any use of an array.
        """
        if isinstance(value, ARRAYS) and value.ndim:
            uses = (
                self._read_within(ast.Subscript) | self._read_within(ast.Attribute) | self._operands
            )
        elif isinstance(value, (int, *REALS, *ARRAYS)):
            uses = self._read_within(ast.Compare) | self._operands
        else:
            uses = self._read_within(ast.Compare) if isinstance(value, str) else set()
        name = name.replace("'", "")
        return name in uses or ("." in name and name[name.index(".") :] in uses)

    def _read_within(self, kind: type[ast.AST]) -> set[str]:
        if kind not in self._read:
            self._read[kind] = {p for code in self._evident_code for p in read_within(code, kind)}
        return self._read[kind]

    def is_clock_reading(self, name: str, value: object) -> bool:
        """Whether `value`, called `name`, is one number, text or date that comes from a clock."""
        if not isinstance(value, int | float | str | date | PurePath | UUID | struct_time):
            return False
        last = re.sub(r"^.*(\.|\[')|'\]?$", lambda cut: "." * bool(cut[1]), name)
        return last in self._stamps

    @cached_property
    def _operands(self) -> set[str]:
        return {path for code in self._evident_code for path in operands(code)}

    def note_module(self, name: str, module: ModuleType) -> None:
        """Note that any function may be handed `module`, and read a variable of it."""
        if author(module) == "user":
            self._modules.setdefault(module, name)
        else:
            self.libraries.setdefault(name, module.__name__)

    def other_variables(self) -> Members:
        """End the first pass, and give the variables that have not been given yet."""
        self.first_pass = False
        variables, self._deferred = self._deferred, []
        looks_up = bool(self._spelled & {"getattr", "vars", "__dict__"})
        for module, name in self._modules.items():
            words = vars(module).keys() if looks_up else self._spelled & vars(module).keys()
            variables += [(f"{name}.{w}", vars(module)[w]) for w in sorted(words - _IMPLICIT)]
        return [(self._named(n, v), v) for n, v in variables if _key(n, v) not in self._given]

    def read_class(self, kind: type) -> dict[str, object]:
        """The data of the user's classes among `kind`'s bases. Their methods are read."""
        if kind not in self._classes:
            data = self._classes[kind] = {}
            for owner in (base for base in reversed(kind.__mro__) if author(base) == "user"):
                special = {}
                for name, member in vars(owner).items():
                    inner = (getattr(member, key, None) for key in ("__func__", "fget", "func"))
                    wrapper = type(member).__module__ in ("builtins", "functools")
                    method = next(filter(None, inner), member) if wrapper else member
                    if isinstance(method, FunctionType):
                        self.read_function(method, constructs=name == "__init__")
                    elif not name.startswith("__"):
                        data[name] = member
                    elif name in self._spelled - _IMPLICIT:
                        special[f"{owner.__name__}.{name}"] = member
                self._deferred += special.items()
        return self._classes[kind]

    def read_function(self, function: FunctionType, *, constructs: bool = False) -> list[object]:
        """Note the variables of `function`. Of a library's, return the data that it encloses."""
        code, variables = function.__code__, closure_of(function)
        if origin(code.co_filename) != "user":  # a decorator's wrapper, perhaps
            self._give({name: value for name, value in variables.items() if callable(value)})
            return [value for value in variables.values() if not callable(value)]
        steps, idle = list(instructions(code)), idle_words(code)
        spelled = {step.argval for step in steps if isinstance(step.argval, str)}
        words = spelled - idle
        digests = self.code if self.first_pass else self.incidental_code
        digests[self._named(f"{code.co_qualname}()", code)] = code_digest(code)
        if self.first_pass:
            self.texts |= set(_texts(code)) - idle
            if Path(code.co_filename).is_file():
                self.folders[Path(code.co_filename).resolve().parent] = None
        self._stamps |= clock_words(code)
        if constructs:  # what it read has become attributes
            return []
        self._evident_code += [code] if self.first_pass else []
        self._spelled |= spelled
        self._needed |= words
        self._idle |= idle
        for step in steps:
            scope = {"LOAD_GLOBAL": function.__globals__, "IMPORT_NAME": sys.modules}
            if step.opname in scope and step.argval in scope[step.opname]:
                variables[step.argval] = scope[step.opname][step.argval]
        needed = {n: v for n, v in variables.items() if n not in idle and n[:2] != "__"}
        self._give(needed | _module_variables(needed, words) | defaults_of(function))
        if spelled & {"globals", "eval", "exec"}:
            variables = function.__globals__ | variables
        if "argv" in spelled:
            variables["sys.argv"] = ["", *sys.argv[1:]]  # the script may be called by any path
        settings = sorted(spelled & os.environ.keys()) if spelled & {"environ", "getenv"} else []
        for name in settings:
            # Too short to give a password away, and long enough to show a change.
            digest = hashlib.sha256(os.fsencode(os.environ[name])).hexdigest()[:3]
            if self.first_pass and name in words and words & {"environ", "getenv"}:
                self.environment[name] = digest
            else:
                variables[f"os.environ[{name!r}]"] = digest
        for name in sorted(variables.keys() - _IMPLICIT):
            if isinstance(value := variables[name], ModuleType):
                self.note_module(name, value)
            else:
                self._deferred.append((name, value))
        return []

    def _give(self, variables: dict[str, object]) -> None:
        for name, value in sorted(variables.items()):
            if not isinstance(value, ModuleType):
                self.variables.append((self._named(name, value), value))

    def _named(self, name: str, value: object) -> str:
        """`name`, with primes after it if other variables have had that name."""
        self._given[_key(name, value)] = value
        while name in self._names:
            name += "'"
        self._names.add(name)
        return name


def _key(name: str, value: object) -> tuple[str, int]:
    """The same for one variable, whether it is read directly or through its module."""
    return name.rpartition(".")[2], id(value)


def _module_variables(variables: dict[str, object], words: set[str]) -> dict[str, object]:
    """What a function that spells `words` may read from the user's modules among `variables`."""
    readable: dict[str, object] = {}
    waiting, seen = list(variables.items()), set()
    while waiting:
        name, module = waiting.pop()
        if isinstance(module, ModuleType) and module not in seen and author(module) == "user":
            seen.add(module)
            read = {f"{name}.{w}": vars(module)[w] for w in sorted(words & vars(module).keys())}
            readable |= read
            waiting += read.items()
    return readable


def _texts(code: CodeType) -> Iterator[str]:
    for step in instructions(code):
        if step.opname == "LOAD_CONST":
            items = step.argval if isinstance(step.argval, tuple) else [step.argval]
            yield from (text_of(item) for item in items if isinstance(item, str | bytes))
