"""The sheets of a workbook, as the text that a CSV file would hold.

A workbook of a kilobyte can claim billions of cells. So each limit is a generous base, plus an allowance for each byte
of the file, which a real table of any size stays within.
"""

import json
import re
import signal
import subprocess
import sys
import zipfile
from contextlib import suppress
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

from cascade.common.scratch import scratch_folder
from cascade.errors import InputError, LimitError

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_SCRIPT = Path(__file__).with_name("workbook_process.py")
_OUT_OF_MEMORY = re.compile("memory allocation|MemoryError|capacity overflow|PyObject pointer is null")


def read_sheets(file: Path, data: bytes) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet, from its first. A formula gives the result that was saved with it."""
    if not find_spec("python_calamine"):
        raise ModuleNotFoundError(name="python_calamine")
    size = len(data)
    memory, seconds = (256 << 20) + 300 * size, 10 + size // 100_000
    cells, unpacked = 1_000_000 + 10 * size, (32 << 20) + 200 * size
    members = _members(data)
    if (claimed := sum(members.values())) > unpacked:
        raise _too_large(file, f"it unpacks to {claimed:,} bytes, and the limit is {unpacked:,}")
    # Calamine goes by a file's ending. Where it has to guess the format, it hides the cause of every failure.
    zipped = "ods" if "content.xml" in members else "xlsb" if "xl/workbook.bin" in members else "xlsx"
    with scratch_folder() as folder:
        copy = folder / f"workbook.{zipped if data.startswith(SIGNATURES[0]) else 'xls'}"
        copy.write_bytes(data)
        command = [sys.executable, "-P", *map(str, (_SCRIPT, copy, memory, seconds, cells, unpacked))]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    complaint = done.stderr.decode(errors="replace").strip()
    if done.returncode == -signal.SIGXCPU:
        raise _too_large(file, f"reading it takes more than the limit of {seconds} s")
    if done.returncode and _OUT_OF_MEMORY.search(complaint):
        raise _too_large(file, f"its cells need more than the limit of {memory >> 20:,} MiB of memory")
    crash = complaint.rpartition("\n")[2] or f"the reader ended with status {done.returncode}"
    answer: dict[str, Any] = {"damage": crash} if done.returncode else json.loads(done.stdout)
    if "excess" in answer:
        raise _too_large(file, answer["excess"])
    if "damage" in answer:
        raise InputError(f"{file} cannot be read as a workbook ({answer['damage']}); save it as CSV or .xlsx")
    return dict(answer["sheets"])


def _members(data: bytes) -> dict[str, int]:
    """Returns the unpacked size of each file in a ZIP archive. A damaged one is left for calamine to judge."""
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), zipfile.ZipFile(BytesIO(data)) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}
    return {}


def _too_large(file: Path, excess: str) -> LimitError:
    return LimitError(
        f"{file} is too large for a workbook of its size: {excess}; "
        "delete the cells that lie far outside the table, or save it as CSV"
    )
