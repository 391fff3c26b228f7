"""What a file holds, and when that last changed."""

import codecs
import hashlib
import os
from pathlib import Path


def file_digest(file: Path, *, if_empty: bool = False) -> str | None:
    """SHA-256, or `None` for a file that cannot be read. Python's line endings do not count.

    An empty file is a flag rather than data, so it too gives `None` unless `if_empty` is set.
    """
    try:
        if not file.is_file() or not (if_empty or file.stat().st_size):
            return None
        if file.suffix.lower() == ".py":
            lines = file.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines()
            return hashlib.sha256(b"\n".join(lines)).hexdigest()
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def changed_at(file: Path) -> int:
    """Nanoseconds since 1970, or 0 if there is no such file."""
    try:
        status = file.stat()
    except OSError:
        return 0
    # A copy may keep its old mtime. Windows has the time of creation in place of ctime.
    return status.st_ctime_ns if os.name == "posix" else max(status.st_ctime_ns, status.st_mtime_ns)
