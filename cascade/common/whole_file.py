"""Writes a file whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def whole_file(destination: Path) -> Iterator[BinaryIO]:
    """Opens a file for writing. It gets its name only once the block has succeeded."""
    partial = Path(f"{destination}.part")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(destination)
    finally:
        partial.unlink(missing_ok=True)
