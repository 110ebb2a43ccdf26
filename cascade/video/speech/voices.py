"""Tells speech from silence, noise and music, with Silero's voice detector."""

import os
from collections.abc import Iterator
from functools import cache
from importlib.metadata import distribution
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascade.errors import SettingsError
from cascade.video.speech.utterances import RATE, WINDOW

Samples = NDArray[np.float32]

# The detector gives a probability for each frame, and also sees the end of the frame before.
_FRAME, _CONTEXT = 512, 64
_BEGINS, _GOES_ON = 0.5, 0.35
# These are in frames: a quarter and a half of a second.
_SHORTEST = _MARGIN = 8
_PAUSE = 2 * _MARGIN
_LONGEST = WINDOW // _FRAME
_LOUDNESS, _MOST_GAIN = 0.5, 30
_SILENT = 1e-4
_ALIKE = 0.9
# One channel is heard alone only if it has this many times the speech of the mix.
_CLEARER = 1.25


def find_voices(channels: Samples) -> tuple[Samples, list[tuple[int, int]]]:
    """Takes a column for each channel. Returns one channel's worth of samples, and each utterance's start and end."""
    best, most = np.zeros(0, np.float32), 0.0
    spans: list[tuple[int, int]] = []
    for samples in _mixes(channels):
        found = list(_spans(_probabilities(samples)))
        if (frames := sum(end - start for start, end in found)) > most:
            best, spans, most = samples, found, frames * _CLEARER
    return best, [(start * _FRAME, min(end * _FRAME, len(best))) for start, end in spans]


def _mixes(channels: Samples) -> Iterator[Samples]:
    """Yields the sum of the channels, and then each that differs from it, in case another one drowns its voice."""
    channels = channels[:, np.abs(channels).max(axis=0) > _SILENT]
    if not channels.size:
        return
    products = channels.T @ channels
    # A channel that was wired in opposite phase would cancel the others.
    mix = channels @ np.where(products[products.diagonal().argmax()] < 0, -1, 1).astype(np.float32)
    yield mix
    likeness = np.abs(mix @ channels) / np.sqrt(products.diagonal() * (mix @ mix))
    yield from channels.T[likeness < _ALIKE]


def _probabilities(samples: Samples) -> Samples:
    gain = min(_LOUDNESS / float(np.abs(samples).max()), _MOST_GAIN)
    padded = np.pad(samples * gain, (_CONTEXT, -len(samples) % _FRAME))
    frames = np.lib.stride_tricks.sliding_window_view(padded, _CONTEXT + _FRAME)[::_FRAME]
    state = np.zeros((1, 1, 128), np.float32)
    inputs = {"input": np.ascontiguousarray(frames), "h": state, "c": state}
    probabilities: Samples = _detector().run(["speech_probs"], inputs)[0].ravel()
    return probabilities


def _spans(probabilities: Samples) -> Iterator[tuple[int, int]]:
    """Yields the frames of each utterance, with a margin. Speech that goes on for too long is cut where it is least."""
    voiced = np.flatnonzero(probabilities >= _GOES_ON)
    for run in np.split(voiced, np.flatnonzero(np.diff(voiced) > _PAUSE) + 1):
        if np.count_nonzero(probabilities[run] >= _BEGINS) < _SHORTEST:
            continue
        start, end = max(int(run[0]) - _MARGIN, 0), min(int(run[-1]) + 1 + _MARGIN, len(probabilities))
        while end - start > _LONGEST:
            earliest, latest = start + _LONGEST // 2, min(start + _LONGEST, end - RATE // _FRAME)
            cut = earliest + int(probabilities[earliest:latest].argmin())
            yield start, cut
            start = cut
        yield start, end


@cache
def _detector() -> Any:
    """Opens the package's model file. Importing the package would load torch, and change its number of threads."""
    # Without this setting, ONNX Runtime sends telemetry over the network from the moment that it is imported.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime

        file = distribution("silero-vad").locate_file("silero_vad/data/silero_vad_16k_sequence.onnx")
    except ImportError as error:
        raise SettingsError(f"transcribing needs {error.name}; install covrage again") from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(str(file), options, ["CPUExecutionProvider"])
