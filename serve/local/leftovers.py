"""Ends what a local Ray cluster started, and removes what it wrote."""

import os
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

_ENDING_SECONDS = 10


def clear(session: int, folders: Iterable[Path]) -> None:
    """Kills the processes of a POSIX session, except the caller, and deletes the folders."""
    deadline = time.monotonic() + _ENDING_SECONDS
    while (processes := started_in(session)) and time.monotonic() < deadline:
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.02)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def started_in(session: int) -> set[psutil.Process]:
    """The session's live processes, orphans too, and those of their descendants that have left it."""
    parents: dict[psutil.Process, int] = {}
    found = set()
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.status() != psutil.STATUS_ZOMBIE:
                parents[process] = process.ppid()
                if os.getsid(pid) == session:
                    found.add(process)
    while True:
        pids = {process.pid for process in found}
        children = {process for process, parent in parents.items() if parent in pids} - found
        if not children:
            return {process for process in found if process.pid != os.getpid()}
        found |= children
