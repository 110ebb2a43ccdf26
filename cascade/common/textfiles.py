"""Text files as people save them."""

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from cascade.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"{\\rtf": "rich text; save it as plain text",
}
_LINE_END = re.compile(r"\r\n?")


def read_text(file: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with every line end as a newline. A legacy code page is refused, not guessed."""
    try:
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from None
    for signature, what in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{file} is {what}")
    encoding = _encoding(data)
    try:
        text = _LINE_END.sub("\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        before = _LINE_END.sub("\n", data[: error.start].decode(encoding, "replace")).split("\n")
        raise InputError(
            f"{file}, line {len(before)}: the byte 0x{data[error.start]:02X} after {before[-1][-20:]!r} is not "
            f"{encoding.upper()}; the file is in a legacy code page or damaged, so save it with the UTF-8 encoding"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{file}, line {line}: there is a NUL character, which does not belong in a text file")
    # Files that were joined have a mark at the start of each part.
    return text.removeprefix("\ufeff").replace("\n\ufeff", "\n")


@contextmanager
def replacing(file: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Writes `file` whole or not at all."""
    draft = file.with_name(f".{file.name}.{secrets.token_hex(4)}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding=encoding, errors="backslashreplace", newline="") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror or error}") from None
    finally:
        if draft.exists():
            draft.unlink()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters.
    if re.match(rb"(?:[^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", data) else "utf-8"
