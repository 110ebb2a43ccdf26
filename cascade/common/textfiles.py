"""Reads text files in whatever encoding they were saved, and writes them atomically."""

import codecs
import logging
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from cascade.common import code_pages
from cascade.errors import InputError

log = logging.getLogger(__name__)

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
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"{\\rtf": "rich text; save it as plain text",
}
_LINE_END = re.compile(r"\r\n?")
_BAD_BYTE = re.compile("[\udc80-\udcff]")
_UNICODE_WORD = re.compile("[a-zA-Z][\xc0-\u017f]|[\xc0-\u017f][a-z]|[\u0370-\u06ff]{3}|[\u2010-\u2026\u3040-\ud7a3]")
_FENCE = re.compile(r"\A(\s*)```\w*(\n.*\n)```\s*\Z", re.DOTALL)
_COMMENT = r"//[^\n]*+|/\*(?:(?!\*/).)*+\*/"
_JSON_EXTRA = re.compile(rf'"(?:[^"\\\n]|\\.)*+"?|({_COMMENT}|,(?=(?:\s|{_COMMENT})*+[]}}]))', re.DOTALL)


def read_text(file: Path) -> str:
    return decode(file, read_bytes(file))


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from None


def decode(file: Path, data: bytes) -> str:
    """Decodes the bytes, with all line ends as newlines. Non-Unicode text gets a guessed code page and a warning."""
    for signature, what in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{file} is {what}")
    encoding = _encoding(data)
    try:
        text = _LINE_END.sub("\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        legacy = _from_code_page(file, data) if encoding == "utf-8" else None
        if legacy is None:
            before = _LINE_END.sub("\n", data[: error.start].decode(encoding, "replace")).split("\n")
            raise InputError(
                f"{file}, line {len(before)}: the byte 0x{data[error.start]:02X} after {before[-1][-20:]!r} is not "
                f"{encoding.upper()}; the file is damaged or mixes encodings, so save it with the UTF-8 encoding"
            ) from None
        text = legacy
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{file}, line {line}: there is a NUL character, which does not belong in a text file")
    # Concatenated files have a byte order mark at the start of each part.
    return text.removeprefix("\ufeff").replace("\n\ufeff", "\n")


def unfenced(text: str) -> str:
    """Removes a Markdown code fence around the text."""
    return _FENCE.sub(r"\1\2", text)


def strict_json(text: str) -> str:
    """Removes comments and trailing commas from JSON, and keeps the line numbers."""
    return _JSON_EXTRA.sub(lambda found: ("\n" * found[0].count("\n") or " ") if found[1] else found[0], text)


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
    # Without a byte order mark, UTF-16 shows in the zero bytes of its ASCII characters.
    if re.match(rb"(?:[^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", data) else "utf-8"


def _from_code_page(file: Path, data: bytes) -> str | None:
    """Decodes the non-UTF-8 lines in a guessed code page. Returns None for damaged UTF-8 and for binary data."""
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    tried = {place: line.decode(errors="surrogateescape") for place, line in enumerate(lines) if not line.isascii()}
    legacy = [place for place, text in tried.items() if _BAD_BYTE.search(text)]
    # Rows may have been added to a UTF-8 file in a code page. But a short legacy word can be valid UTF-8 by chance.
    unicode = {place for place in tried.keys() - legacy if _UNICODE_WORD.search(tried[place])}
    mixed = 4 * len(unicode) >= len(tried)
    legacy = legacy if mixed else list(tried)
    joined = "".join(tried[place] for place in legacy)
    if b"\0" in data or len(_UNICODE_WORD.findall(joined)) >= len(_BAD_BYTE.findall(joined)):
        return None
    if (page := code_pages.guess(b"".join(lines[place] for place in legacy))) is None:
        return None
    pages = dict.fromkeys(legacy, page)
    texts = [line.decode(pages.get(place, "utf-8")) for place, line in enumerate(lines)]
    example = re.findall(r"[\w ]{0,15}[^\0-\x7f][\w ]{0,15}", texts[legacy[0]])[0].strip()
    message = (
        "%s, line %d: this is not UTF-8, so the encoding was guessed: %s, which gives %r; if that is wrong, save the "
        "file as UTF-8"
    )
    log.warning(message, file, legacy[0] + 1, code_pages.describe(page), example)
    return _LINE_END.sub("\n", "".join(texts))
