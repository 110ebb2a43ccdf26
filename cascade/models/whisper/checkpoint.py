"""Finds a Whisper checkpoint, and converts it for CTranslate2 once per machine."""

import json
import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from huggingface_hub import constants

from cascade.common.scratch import scratch_folder
from cascade.errors import ModelError
from cascade.models import checkpoints

log = logging.getLogger(__name__)

T = TypeVar("T")

_COPIED = ("tokenizer.json", "preprocessor_config.json")


def locate(model: str) -> Path:
    return checkpoints.locate(model, "whisper.model", "Whisper", ("whisper",), needed_by="transcribing")


def load_converted(folder: Path, load: Callable[[Path], T]) -> T:
    """Calls `load` with a folder that holds the converted checkpoint, which it must read whole."""
    kept = Path(constants.HF_ASSETS_CACHE, "covrage", f"whisper-{checkpoints.weights_of(folder)}")
    with ExitStack() as held:
        try:
            kept.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(kept.with_suffix(".lock")))
            is_locked = True
        except OSError:
            is_locked = False
        if all((kept / name).exists() for name in _COPIED):
            try:
                return load(kept)
            except Exception as error:
                log.warning("%s is damaged, and is made again: %s", kept, error)
        # If the cache is read-only, each process converts the checkpoint for itself.
        converted = held.enter_context(scratch_folder(str(kept.parent) if is_locked else None)) / "model"
        _convert(folder, converted)
        if is_locked:
            shutil.rmtree(kept, ignore_errors=True)
            with suppress(OSError):
                converted = converted.rename(kept)
        return load(converted)


def _convert(folder: Path, destination: Path) -> None:
    """The converter has a process of its own, as it needs torch and several times the model's memory."""
    log.warning("Converting the Whisper checkpoint in %s to 8 bits, which is done once.", folder)
    options = {"model": str(folder), "files": _COPIED, "output": str(destination)}
    command = [sys.executable, "-P", "-c", _CONVERTER, json.dumps(options)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"HF_HUB_OFFLINE": "1"})
    if done.returncode:
        killed = done.returncode < 0
        cause = "it was killed, perhaps for lack of memory" if killed else done.stderr.strip().rpartition("\n")[2]
        raise ModelError(f"the Whisper checkpoint in {folder} could not be converted: {cause}")


_CONVERTER = """
import json, sys
from ctranslate2.converters import TransformersConverter

options = json.loads(sys.argv[1])
converter = TransformersConverter(options["model"], copy_files=options["files"], load_as_float16=True)
converter.convert(options["output"], quantization="int8")
"""
