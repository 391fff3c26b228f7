"""Decoding text files, however they were saved."""

import codecs
import locale
import re
from collections.abc import Collection
from pathlib import Path

from gpverify.errors import InputError

_HEAD = 2**16  # bytes that are enough to tell what kind of file this is

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp437", "cp866", "mac-roman"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file",
    b"MATLAB 5.0 MAT-file": "a MATLAB data file",
    b"MATLAB 7.3 MAT-file": "a MATLAB data file",
    b"\x93NUMPY": "a NumPy array",
    b"\x1f\x8b": "a compressed file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Western words have an accent here and there. Another script read as Western is all accents.
_GARBLED = re.compile(r"^[^#\n]*?(?:[\x80-\x9f\xa1-\u02ff\u2013-\u2122]{3}|\ufffd)", re.MULTILINE)
_CYRILLIC = re.compile(rb"(?<![A-Za-z\x80-\xff])[\xc0-\xff][\xe0-\xff]{3,}(?![A-Za-z\x80-\xff])")


def read_text(path: Path, *, kind: str, most: int, expect: Collection[str] | None = None) -> str:
    """The text of a file of at most `most` bytes, with every line ending as a line feed.

    Args:
        kind: The format to save as, for messages.
        expect: Words that the file should hold. They tell one legacy code page from another.
            If `None`, any word outside a # comment may matter, and a garbled one is refused.
    """
    return read_decoded(path, kind=kind, most=most, expect=expect)[0]


def read_decoded(
    path: Path, *, kind: str, most: int, expect: Collection[str] | None = None
) -> tuple[str, str]:
    """As `read_text`, and also the encoding if it is a guess, or else an empty string."""
    text, guessed = _decode(_read_bytes(path, kind, most), expect)
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")  # joined files; DOS's end-of-file mark
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if _CONTROL.search(text, 0, _HEAD) or "\x00" in text:
        raise InputError(f"{path} holds binary data, not text: save or export it as {kind}")
    if guessed and expect is None and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(
            f"{path}, line {line}: this text is not UTF-8, and its code page cannot be told: "
            "save the file as UTF-8"
        )
    return text, guessed


def _read_bytes(path: Path, kind: str, most: int) -> bytes:
    too_large = InputError(f"{path} is larger than the limit of {most / 2**20:,.0f} MiB for {kind}")
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a {kind} file")
    try:
        if path.stat().st_size > most:
            raise too_large
        with path.open("rb") as file:
            data = bytearray(file.read(_HEAD))
            for signature, what in _SIGNATURES.items():
                if data.startswith(signature):
                    raise InputError(f"{path} is {what}, not text: save or export it as {kind}")
            while chunk := file.read(2**22):  # a pipe has no size to check beforehand
                data += chunk
                if len(data) > most:
                    raise too_large
    except FileNotFoundError:
        raise InputError(f"there is no file {path}: check its name and folder") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return bytes(data)


def _decode(data: bytes, expect: Collection[str] | None) -> tuple[str, str]:
    """The text, and its encoding if that is a guess."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace"), ""
    # Digits and separators have a zero high byte in UTF-16, and other text has no zeros.
    head = data[:_HEAD].rstrip(b"\x00")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 20:
        return data.decode("utf-16-le" if odd > even else "utf-16-be", errors="replace"), ""
    try:
        return data.decode("utf-8"), ""
    except UnicodeDecodeError:
        page = _code_page(head, expect or (), cyrillic=expect is not None)
        return data.decode(page, errors="replace"), page


def _code_page(head: bytes, expect: Collection[str], *, cyrillic: bool) -> str:
    """The code page that spells most of `expect`; else this machine's, else the Western one.

    With `cyrillic`, whole words of its lower-case letters count as Cyrillic, the commonest case.

    They all agree on digits, signs and separators, so the choice cannot change a number.
    """
    local = locale.getencoding()
    pages = [local] if local.startswith("cp") and local != "cp65001" else []
    if cyrillic and _CYRILLIC.search(head):
        pages.append("cp1251")
    pages += _CODE_PAGES
    # UTF-8 with a stray byte pasted in is still UTF-8.
    text = head.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    mostly_utf8 = sum(not character.isascii() for character in text) > 2 * stray
    pages.insert(0 if mostly_utf8 else len(pages), "utf-8")
    words = [re.escape(word.strip()) for word in expect if not word.isascii()]
    cells = [re.compile(rf'(?<![^\s,;|"#]){word}(?![^\s,;|"])', re.IGNORECASE) for word in words]

    def spelled(page: str) -> int:
        text = head.decode(page, errors="replace")
        return sum(cell.search(text) is not None for cell in cells)

    return max(pages, key=spelled) if cells else pages[0]
