"""Digests of all that a model can reach in memory, by name: globals, closures, attributes, code.

The first pass records what plainly bears on a score. Whatever may not, such as a time stamp, is
put off to a second pass, which records it as incidental. So it cannot shift the first one's names.
"""

import hashlib
import re
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import nn

from gpverify.io.problem.local_imports import with_plain_names
from gpverify.simulation.ode.system import System
from gpverify.store.fingerprint.content import (
    ARRAYS,
    PLAIN,
    REALS,
    SEQUENCES,
    TEXTS,
    author,
    content,
    kind_of,
    plain_data,
    text_of,
)
from gpverify.store.fingerprint.members import (
    TORCH_BOOKKEEPING,
    Members,
    attributes_of,
    inner_state,
    items_of,
    other_members,
)
from gpverify.store.fingerprint.variables import CodeReader

# Members of a wider or deeper container share its digest, which keeps run.json small.
_LONGEST, _WIDEST, _DEEPEST = 32, 256, 3  # items in a sequence, named members, levels
_MOST_NAMES = 500  # made in the second pass, which is about 25 kB of run.json
# A private attribute may lead to a whole application, so the second pass walks this much at most.
_MOST_OBJECTS, _MOST_NUMBERS = 20_000, 2**25  # each takes about a quarter of a second
_RECORDS = ("SimpleNamespace", "Namespace")  # Python's own classes that hold a user's settings
# Large tables are made of these, so they are told by their exact type, which is quick.
_SCALARS = {type(None), bool, int, float, str, bytes, np.float64, np.float32, np.int64}
_EMPTY = ()  # Python has only one

# A name, its value, its depth, and the name of the library's object that it is within, or "".
_Item = tuple[str, Any, int, str]


class ModelValues:
    """What `model` holds now.

    Attributes:
        values: Digests by name, such as `GAINS['kp']` or `model.policy`, of what plainly matters.
        incidental: Digests of the rest, with `None` for what is unreadable or too large.
        kinds: What no digest shows: which library a variable holds, an array's type and its mask.
        clocks: The names of the `incidental` values that are a clock's reading.
        reader: What was learnt from the code of the user's functions.
        texts: The texts and paths that were met, of which some may name files.
    """

    def __init__(self, model: object) -> None:
        self.reader = CodeReader()
        self.texts: set[str] = set()
        self.kinds: dict[str, str] = {}
        self.clocks: list[str] = []
        self._evident: dict[str, Any] = defaultdict(hashlib.sha256)
        self._incidental: dict[str, Any] = defaultdict(hashlib.sha256)
        self._unrecorded: set[str] = set()
        self._seen: dict[int, tuple[object, str]] = {}
        self._names_left, self._objects_left = _MOST_NAMES, _MOST_OBJECTS
        self._numbers_left = _MOST_NUMBERS
        self._system = isinstance(model, System)
        self._waiting: deque[_Item] = deque([("model", model, 0, "")])
        self._deferred: deque[_Item] = deque()
        while self._waiting:
            self._walk()
            self._waiting = self._deferred
            self._waiting += ((*variable, 0, "") for variable in self.reader.other_variables())
        self.texts |= self.reader.texts
        self.kinds |= self.reader.libraries
        self.values = {name: digest.hexdigest()[:16] for name, digest in self._evident.items()}
        self.incidental: dict[str, str | None] = {
            **{name: digest.hexdigest()[:16] for name, digest in self._incidental.items()},
            **self.reader.incidental_code,
            **dict.fromkeys(sorted(self._unrecorded)),
        }

    def _walk(self) -> None:
        first_pass = self.reader.first_pass
        while self._waiting:
            name, value, _, library = item = self._waiting.popleft()
            try:
                if first_pass:
                    self._record(name, value, library)
                elif not self._record_deferred(name, value, library):
                    continue
                if type(value) not in _SCALARS:
                    if not library and (kind := kind_of(value)):
                        self.kinds[name] = kind
                    self._visit(*item)
            except Exception:  # such as a closed archive, or weights that have no storage
                self._unrecorded.add(library or name)
                if first_pass:
                    self._evident[name].update(b"unreadable")
            while self.reader.variables:
                self._waiting.append((*self.reader.variables.popleft(), 0, ""))

    def _record(self, name: str, value: Any, library: str) -> None:
        if library and not isinstance(value, ARRAYS + REALS):
            # A library's whole numbers and texts are often handles and made-up names.
            with suppress(Exception):
                self._incidental[library].update(self._portable(value))
            return
        if isinstance(value, TEXTS) and not isinstance(value, ARRAYS):
            self.texts.add(text := text_of(value))
            if PurePath(text).is_absolute():  # it changes when the project is moved
                self._evident[name].update(b"path")
                self._incidental[name].update(self._portable(value))
                return
        if (data := content(value)) is not None:
            self._evident[name].update(data)

    def _record_deferred(self, name: str, value: Any, library: str) -> bool:
        """Record a value in the second pass, and say whether its members are still to be walked."""
        if isinstance(value, ARRAYS) and id(value) in self._seen:  # as an LSTM lists its weights
            self._incidental[library or name].update(self._seen[id(value)][1].encode())
            return False
        size = len(value) if isinstance(value, (*SEQUENCES, dict)) else 0
        if size > min(_most_named(value), self._names_left) and (data := plain_data(value)):
            self._incidental[library or name].update(data)
            return False
        numbers = int(np.prod(value.shape)) if isinstance(value, ARRAYS) else 0
        if size >= self._objects_left or numbers > self._numbers_left:
            self._unrecorded.add(library or name)
            return False
        self._objects_left -= 1
        self._numbers_left -= numbers
        alone = not library and name not in self._incidental and name not in self._evident
        if alone and not isinstance(value, bool) and self.reader.plainly_uses(name, value):
            self._evident[name].update(self._portable(value))
        else:
            self._incidental[library or name].update(self._portable(value))
            if alone and self.reader.is_clock_reading(name, value):
                self.clocks.append(name)
        return True

    def _portable(self, value: Any) -> bytes:
        """The content of `value`, less what depends on where the project is."""
        if not isinstance(value, str | PurePath):
            return content(value) or b""
        text, home = with_plain_names(str(value)), next(iter(self.reader.folders), None)
        return repr(text.replace(str(home), "<project>") if home else text).encode()

    def _visit(self, name: str, value: Any, depth: int, library: str) -> None:
        if id(value) in self._seen:
            # Its members are recorded under another name, and which one is all that is left to say.
            first = self._seen[id(value)][1]
            holder = value is not _EMPTY and not isinstance(value, (*PLAIN, *ARRAYS, type))
            if holder and not library and first.replace("'", "") != name.replace("'", ""):
                self._incidental[name].update(first.encode())
            return
        place = name if depth < _DEEPEST else f"{name} {len(self._seen)}"
        self._seen[id(value)] = (value, place)
        if not isinstance(value, PLAIN):
            self._open(name, value, depth, library)
        try:
            if others := list(other_members(value, users=not library)):
                self._queue(self._deferred, (name, value, depth, library), others)
        except Exception:
            self._unrecorded.add(library or name)

    def _open(self, name: str, value: Any, depth: int, library: str) -> None:
        members: Members | None
        hidden: list[object] = []
        if isinstance(value, FunctionType):
            members, hidden = [], self.reader.read_function(value)
        elif (members := items_of(value, users=not library)) is None:
            members = self._attributes(name, value, depth, library)
            if author(value) == "library" and not isinstance(value, nn.Module):
                library = library or name
            if not members and author(value) != "user":
                hidden = inner_state(value)
        self._queue(self._waiting, (name, value, depth, library), members)
        self._deferred += [(name, part, _DEEPEST, library or name) for part in hidden]

    def _queue(self, queue: deque[_Item], holder: _Item, members: Members) -> None:
        name, value, depth, library = holder
        shared = len(members) > _most_named(value) or depth >= _DEEPEST
        if queue is self._deferred and not shared and not library:
            shared = len(members) > self._names_left
            self._names_left -= 0 if shared else len(members)
        for suffix, member in members:
            within = "" if library and author(member) == "user" else library
            below = (name, member, _DEEPEST) if shared else (name + suffix, member, depth + 1)
            queue.append((*below, within))

    def _attributes(self, name: str, value: Any, depth: int, library: str) -> Members:
        """The attributes that plainly matter. The others are deferred."""
        whose = author(value)
        if isinstance(value, ModuleType):
            self.reader.note_module(name, value)
        if isinstance(value, ModuleType) or (
            whose == "python" and type(value).__name__ not in _RECORDS
        ):
            wrapped = getattr(value, "__dict__", {}).get("__wrapped__")  # as by functools.cache
            return [] if wrapped is None else [("", wrapped)]
        members = dict(self.reader.read_class(value if isinstance(value, type) else type(value)))
        if not isinstance(value, type):
            members |= attributes_of(value)
        is_module = isinstance(value, nn.Module)
        root = re.split(r"[.\[]", name)[0]
        if is_module and not (self._system and root == "model"):  # a System runs in eval mode
            self._incidental[f"{root}.training"].update(bytes([value.training]))
        evident: Members = []
        others: Members = []
        for key, member in sorted(members.items()):
            if (whose != "user" and not is_module) or self.reader.needs(key):
                evident.append((f".{key}", member))
            elif not (is_module and key in TORCH_BOOKKEEPING):
                others.append((f".{key}", member))
        self._queue(self._deferred, (name, value, depth, library), others)
        return evident


def _most_named(value: object) -> int:
    """How many members of `value` may each have a name and a digest."""
    return _LONGEST if isinstance(value, SEQUENCES) else _WIDEST
