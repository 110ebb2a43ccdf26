"""Writes timelines, and appends to them.

OpenTimelineIO's adapters write the new clips. An existing timeline never passes through an adapter, which would drop
whatever it does not know. The new clips are inserted into that file's own JSON, XML or lines instead.
"""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol, cast

from cascade.errors import InputError, SettingsError
from covrage.export.names import place, unfinished_folder
from covrage.export.timelines.shots import Shot, Written, one_line

# For each ending: its module here, and the package that holds its adapter.
_FORMATS = {
    "otio": ("otio_json", "opentimelineio"),
    "xml": ("fcp_xml", "otio_fcp_adapter"),
    "edl": ("edl", "otio_cmx3600_adapter"),
}
_NAME_CHARACTERS = 70


class _Format(Protocol):
    def write(self, name: str, shots: Sequence[Shot]) -> Written: ...

    def append(self, existing: bytes, shots: Sequence[Shot]) -> Written:
        """Raises ValueError, with the cause, if the timeline cannot be read. With no shots it only checks that."""


def render(ending: str, name: str, shots: Sequence[Shot], existing: bytes = b"", what: str = "the timeline") -> Written:
    """Returns a new timeline, or the existing one with the shots at its end."""
    kind = _format(ending)
    if not existing.strip():
        return kind.write(one_line(name)[:_NAME_CHARACTERS].strip() or "picks", shots)
    try:
        return kind.append(existing, shots)
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"cannot append to {what}, which is left as it was: {error}") from None


def as_bytes(text: str) -> bytes:
    """Encodes a timeline that came as text. XML may still declare the encoding of the file that it was read from."""
    return re.sub(r"""\A(\ufeff?<\?xml[^>]*?)\s+encoding\s*=\s*["'][^"']*["']""", r"\1", text).encode()


def check_file(file: Path, append: bool) -> None:
    if _ending(file) not in _FORMATS or file.is_dir():
        raise InputError(f"a timeline is a file whose name ends in .otio, .xml or .edl, not {file}")
    _format(_ending(file))
    if append and (existing := _read(file)).strip():
        render(_ending(file), "", [], existing, str(file))


def save(file: Path, name: str, shots: Sequence[Shot], append: bool) -> tuple[Path, list[str]]:
    """Returns where the timeline is, and warnings. Without `append`, a file that has the name stays as it is."""
    # An append goes to the file that a symbolic link leads to, and the link stays.
    target = Path(os.path.realpath(file)) if append else file
    try:
        with _locked(target.parent), unfinished_folder(target.parent) as unfinished:
            data, warnings = render(_ending(file), name, shots, _read(target) if append else b"", str(file))
            with (new := Path(unfinished) / "timeline").open("wb") as output:
                output.write(data)
                output.flush()
                os.fsync(output.fileno())
            if append:
                with suppress(OSError):  # The timeline may be new, and a memory card has no modes.
                    shutil.copymode(target, new)
                new.replace(target)
            elif (free := place(new, file)) != file:
                return free, [*warnings, f"{file} exists and was kept; the new timeline is {free}"]
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    return file, warnings


def _ending(file: Path) -> str:
    return file.suffix.lower().removeprefix(".")


def _format(ending: str) -> _Format:
    module, package = _FORMATS[ending]
    if not find_spec(package):
        raise SettingsError(f"timelines need {package}: install the client with its extra, `timelines`")
    return cast(_Format, import_module(f"{__name__}.{module}"))


def _read(file: Path) -> bytes:
    try:
        # Opening it for writing too refuses a timeline that the user has made read-only.
        with file.open("r+b") as opened:
            return opened.read()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"cannot append to {file}: {error.strerror or error}") from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Makes writers take turns. The lock is on the folder, since each append replaces the file."""
    if os.name != "posix":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network shares have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
