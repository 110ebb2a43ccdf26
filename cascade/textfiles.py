"""Text files as people save them."""

from pathlib import Path

from cascade.errors import InputError


def read_text(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {file}: {error}") from None
