"""Temporary folders. Those that a killed process left are deleted when the next one is made."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = "covrage-scratch-"
# An empty folder this young may not be locked yet. A folder is always locked before it is filled.
_YOUNG_SECONDS = 2


@contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    sweep_scratch(parent)
    with tempfile.TemporaryDirectory(None, _PREFIX, parent, ignore_cleanup_errors=True) as name, _locked(Path(name)):
        yield Path(name)


def sweep_scratch(parent: str | None = None) -> None:
    for folder in Path(parent or tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if any(folder.iterdir()) or time.time() - folder.stat().st_mtime > _YOUNG_SECONDS:
                with _locked(folder):
                    shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
