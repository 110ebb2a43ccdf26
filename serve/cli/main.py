"""How a command starts and ends. It imports the rest late, so that an early Ctrl-C is as quiet as any other."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import FrameType
from typing import NoReturn

_INTERRUPTED = 130
_stopped_by: int = signal.SIGINT


def main() -> None:
    run("serve.cli.commands", "covrage")


def run(module: str, name: str) -> None:
    """Runs the Typer `app` of a module."""
    # Imports and replays make millions of objects, and by default every few hundred start a garbage collection.
    gc.set_threshold(50_000)
    # NumPy's, SciPy's and FAISS's idle threads would each spin for a tenth of a second before they sleep.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    try:
        _with_short_errors(module, name)
    except KeyboardInterrupt:
        _leave()
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            _leave()
        raise
    finally:
        # Unloading torch takes a while, and Python would answer a Ctrl-C during it with a traceback.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        # This skips the garbage collections at exit, which take a fifth of a search's time.
        gc.freeze()


def _with_short_errors(module: str, name: str) -> None:
    from cascade.errors import CovrageError
    from serve.cli.common import err, printable

    try:
        app = import_module(module).app
        with _stopping_as_on_ctrl_c():
            app()
    except (CovrageError, OSError) as error:
        err.print(f"{name}: {printable(error)}")
        sys.exit(1)
    except Exception as error:
        if _from_ctrl_c(error):
            _leave()
        if os.environ.get("PYTHONDEVMODE"):
            raise
        err.print(f"{name}: unexpected {type(error).__name__}: {printable(error)} (PYTHONDEVMODE=1 shows where)")
        sys.exit(1)


@contextmanager
def _stopping_as_on_ctrl_c() -> Iterator[None]:
    """Has SIGTERM and SIGHUP close the command's data, which spares the next command a check of the whole index."""
    from cascade.common.tasks import terminating

    def stop(number: int, frame: FrameType | None) -> None:
        global _stopped_by
        # `timeout` and a closing terminal both signal twice, and a second Ctrl-C would cut the closing short.
        if terminating.is_set():
            return
        terminating.set()
        _stopped_by = number
        # A shell starts a command in the background with SIGINT ignored.
        if not callable(signal.getsignal(signal.SIGINT)):
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGINT)

    # A signal that is ignored, as SIGHUP is under `nohup`, stays so.
    stops = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
    for number in stops:
        signal.signal(number, stop)
    try:
        yield
    finally:
        if not terminating.is_set():
            for number in stops:
                signal.signal(number, signal.SIG_DFL)


def _from_ctrl_c(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused the error. During an import, Python and compiled libraries turn it into other errors."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _from_ctrl_c(error.__context__))


def _leave() -> NoReturn:
    """Exits at once, after the command has cleaned up. An ordinary exit would wait for a download or a model."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # A download that is still running would log that its connection was closed, and that it will try again.
    logging.disable()
    atexit._run_exitfuncs()
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(128 + _stopped_by)
