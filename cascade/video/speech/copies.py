"""Leaves out speech that another track has too, as when a camera records one microphone on two tracks."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cascade.video.speech.utterances import RATE, Utterance

# Dubbed tracks share their music, so only waveforms that are nearly the same count as copies.
_SAME = 0.95
# Encoders delay a track by different amounts, and the detector's margins differ a little between copies.
_MOST_LAG, _MOST_UNSHARED = RATE // 10, RATE // 4


def without_copies(utterances: list[Utterance], file: Path, progress: Callable[[], None]) -> list[Utterance]:
    """Takes and returns utterances in order of time. Of several copies, the one on the first track stays."""
    kept, recent = [], list[Utterance]()
    for place, utterance in enumerate(utterances):
        progress()
        recent = [it for it in recent if it.end > utterance.start]
        following = place + 1
        while following < len(utterances) and utterances[following].start <= utterance.start + _MOST_UNSHARED:
            following += 1
        others = [it for it in (*recent, *utterances[place + 1 : following]) if it.track < utterance.track]
        if not any(_holds(other, utterance, file) for other in others):
            kept.append(utterance)
        recent.append(utterance)
    return kept


def _holds(other: Utterance, utterance: Utterance, file: Path) -> bool:
    start, end = max(other.start, utterance.start), min(other.end, utterance.end)
    if end - start < max(utterance.length - _MOST_UNSHARED, _MOST_LAG):
        return False
    first, second = (it.read(file)[start - it.start : end - it.start].astype(np.float32) for it in (other, utterance))
    size = 1 << (end - start + _MOST_LAG).bit_length()
    by_lag = np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size).conj())
    best = np.abs(np.roll(by_lag, _MOST_LAG)[: 2 * _MOST_LAG]).max()
    return bool(best > _SAME * np.linalg.norm(first) * np.linalg.norm(second))
