"""A synthetic talk whose words have known times. Piper's voices (Rhasspy) read sentences that are drawn at random."""

import json
import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from huggingface_hub import hf_hub_download
from platformdirs import user_cache_path

from benchmarks.support.installing import install_apart
from cascade.models.cpu.towers import open_session
from cascade.video.speech.utterances import RATE
from cascade.video.speech.voices import Samples
from tests.support.speech import music

_VOICES = ("ljspeech", "john")
_SENTENCES = """\
The {quality} {person} {did} a {thing} near the {place} {when}.
{when} our {person} {did} {number} {quality} {thing}s behind the {place}.
Nobody knows why this {person} {did} such a {quality} {thing}.
I think that every {quality} {place} needs {number} {thing}s and one {person}.
My {person} {did} her {thing} because the {place} was too {quality}.
When they reached the {place} a {quality} {person} {did} their {thing}.
Please remember that some {person} {did} {number} {thing}s {when}.
His {quality} {thing} is still inside that {place} with {number} {thing}s."""
_WORDS = {
    "quality": "ancient angry brave bright busy careful cheerful clever cold dark dusty empty enormous expensive "
    "famous friendly gentle golden heavy honest hungry little lonely modern narrow nervous ordinary patient "
    "peaceful purple quiet serious silver simple sleepy strange tiny unusual wooden yellow",
    "person": "actor architect artist baker brother captain carpenter cousin dancer dentist detective doctor driver "
    "engineer farmer gardener grandmother journalist judge lawyer manager mechanic musician nurse painter pilot "
    "plumber professor sailor scientist singer sister soldier student teacher uncle",
    "did": "admired borrowed bought carried cleaned collected counted covered delivered described designed discovered "
    "dropped examined followed forgot found lifted lost measured moved noticed opened ordered painted photographed "
    "polished protected repaired replaced returned studied tested wanted washed",
    "thing": "balloon barrel basket bicycle blanket bottle bucket button camera candle carpet computer curtain diamond "
    "engine envelope feather guitar hammer helmet jacket kettle ladder lantern letter machine magazine mirror "
    "necklace newspaper notebook pencil piano pillow rocket statue table telescope ticket trumpet umbrella wallet",
    "place": "airport bakery bridge castle cathedral cinema cottage desert factory forest fountain garage garden "
    "hospital hotel island kitchen library lighthouse market mountain museum office palace prison restaurant river "
    "school stadium station tower tunnel university valley village warehouse",
    "number": "several many countless three four five six seven",
    "when": "yesterday today recently again tonight afterwards earlier finally",
}
_SENTENCES_A_PARAGRAPH = 6


class SpokenWord(NamedTuple):
    text: str
    start: float
    end: float


def talk(minutes: int) -> tuple[Samples, list[SpokenWord]]:
    """Each length is another talk. It is kept in the user's cache, as speaking it takes minutes."""
    kept = user_cache_path("covrage-benchmarks", ensure_exists=True) / f"talk-{minutes}.npz"
    if not kept.exists():
        sound, words = _speak(minutes)
        np.savez(partial := kept.with_suffix(".part.npz"), sound=sound.astype(np.float16), words=json.dumps(words))
        partial.replace(kept)
    with np.load(kept) as stored:
        return stored["sound"].astype(np.float32), [SpokenWord(*word) for word in json.loads(str(stored["words"]))]


def _speak(minutes: int) -> tuple[Samples, list[SpokenWord]]:
    """Every third paragraph has music under it, 15 dB down. Each is followed by a pause or by music alone."""
    draw, voices = random.Random(minutes), list(_voices())
    sound = np.zeros((minutes + 2) * 60 * RATE, np.float32)
    words: list[SpokenWord] = []
    now = paragraph = 0
    while now < minutes * 60 * RATE:
        begins = now
        for _ in range(_SENTENCES_A_PARAGRAPH):
            samples, timed = _sentence(voices[paragraph % len(voices)], draw)
            sound[now : now + len(samples)] = samples / 2
            words += [SpokenWord(text, now / RATE + start, now / RATE + end) for text, start, end in timed]
            now += len(samples) + round(draw.uniform(0.2, 1.2) * RATE)
        if paragraph % 3 == 1:
            under = music((now - begins) / RATE, paragraph)
            sound[begins:now] += under * (sound[begins:now].std() / under.std() * 10 ** (-15 / 20))
        pause = draw.randrange(2, 12) * RATE
        if paragraph % 2:
            sound[now : now + pause] = music(pause / RATE, paragraph)
        now, paragraph = now + pause, paragraph + 1
    return sound[: minutes * 60 * RATE], [word for word in words if word.end < minutes * 60]


def _voices() -> Iterator[Any]:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    sys.path.append(str(install_apart("piper", {"piper-tts": "1.8.0"})))
    import onnx
    from piper import PiperConfig, PiperVoice
    from piper.patch_voice_with_alignment import add_alignment_output

    for name in _VOICES:
        file = f"en/en_US/{name}/medium/en_US-{name}-medium.onnx"
        model, config = (Path(hf_hub_download("rhasspy/piper-voices", it)) for it in (file, f"{file}.json"))
        add_alignment_output(graph := onnx.load(model))
        yield PiperVoice(
            open_session(graph.SerializeToString()), PiperConfig.from_dict(json.loads(config.read_bytes()))
        )


def _sentence(voice: Any, draw: random.Random) -> tuple[Samples, list[SpokenWord]]:
    from scipy.signal import resample_poly  # type: ignore[import-untyped]

    while True:
        pattern = draw.choice(_SENTENCES.splitlines()).split()
        texts = [word.format(**{kind: draw.choice(it.split()) for kind, it in _WORDS.items()}) for word in pattern]
        # The voice runs some short words together, and the words' times would then be unknown.
        if voice.phonemize(" ".join(texts))[0].count(" ") == len(texts) - 1:
            break
    (chunk,) = voice.synthesize(" ".join(texts), include_alignments=True)
    ends = np.cumsum([it.num_samples for it in chunk.phoneme_alignments]) / chunk.sample_rate
    spaces = [place for place, it in enumerate(chunk.phoneme_alignments) if it.phoneme == " "]
    times = ends[[0, *spaces, -3]].tolist()
    words = [SpokenWord(text.strip(".").lower(), *span) for text, *span in zip(texts, times, times[1:], strict=False)]
    return resample_poly(chunk.audio_float_array, RATE, chunk.sample_rate), words
