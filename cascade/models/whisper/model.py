"""Hears one window of speech. The encoder runs once, and serves for the language, the words and their times."""

from pathlib import Path
from typing import Any

import numpy as np
from faster_whisper import WhisperModel
from faster_whisper.tokenizer import Tokenizer
from faster_whisper.transcribe import get_compression_ratio, get_suppressed_tokens, merge_punctuations

from cascade.errors import SettingsError
from cascade.models.threads import ModelThreads, thread_count
from cascade.models.transcriber import Heard, HeardWord
from cascade.models.whisper.checkpoint import load_converted, locate
from cascade.settings.whisper import Whisper
from cascade.video.speech.utterances import WINDOW, Sound

_THREADS = ModelThreads("whisper")

# These are Whisper's own thresholds. Text that compresses so well is a loop, and is decoded again at a temperature.
_LOOPING = 2.4
_TEMPERATURES = (0.0, 0.4, 0.8)
_NO_SPEECH, _UNSURE = 0.6, -1.0
_OPENING, _CLOSING = "\"'“¿([{-", "\"'.。,，!！?？:：”)]}、"


class WhisperTranscriber:
    def __init__(self, settings: Whisper) -> None:
        def load(folder: Path) -> Any:
            return WhisperModel(str(folder), "cpu", compute_type="int8", cpu_threads=1, num_workers=thread_count())

        self._whisper = load_converted(locate(settings.model), load)
        known = self._whisper.supported_languages
        if settings.language and settings.language not in known:
            raise SettingsError(f"whisper.language: {settings.model} knows {', '.join(known)}, not {settings.language}")
        self._language = settings.language or (known[0] if len(known) == 1 else None)

    async def transcribe(self, sound: Sound) -> Heard:
        return (await _THREADS.map(self._hear, [sound], indexing=True))[0]

    async def check_health(self) -> None:
        await _THREADS.check_health()

    async def close(self) -> None:
        """Does nothing: the memory is given back with this object."""

    def _hear(self, sound: Sound) -> Heard:
        whisper, model = self._whisper, self._whisper.model
        padded = np.pad(sound.astype(np.float32) / 32768, (0, WINDOW - len(sound)))
        encoded = whisper.encode(whisper.feature_extractor(padded, padding=0))
        language = self._language or model.detect_language(encoded)[0][0][0].strip("<|>")
        tokenizer = Tokenizer(whisper.hf_tokenizer, model.is_multilingual, "transcribe", language)
        if not (tokens := self._decode(encoded, tokenizer)):
            return Heard()
        (words,) = whisper.find_alignment(
            tokenizer, [tokens], encoded, len(sound) // whisper.feature_extractor.hop_length
        )
        merge_punctuations(words, _OPENING, _CLOSING)
        timed = (HeardWord(word["word"], float(word["start"]), float(word["end"])) for word in words if word["word"])
        return Heard(tuple(timed), language)

    def _decode(self, encoded: Any, tokenizer: Tokenizer) -> list[int]:
        """Returns the text's tokens. There are none if the model hears no speech."""
        prompt = [*tokenizer.sot_sequence, tokenizer.no_timestamps]
        for temperature in _TEMPERATURES:
            (result,) = self._whisper.model.generate(
                encoded,
                [prompt],
                beam_size=1,
                sampling_topk=0 if temperature else 1,
                sampling_temperature=temperature or 1,
                suppress_tokens=get_suppressed_tokens(tokenizer, [-1]),
                return_scores=True,
                return_no_speech_prob=True,
            )
            if result.no_speech_prob > _NO_SPEECH and result.scores[0] < _UNSURE:
                return []
            tokens = [token for token in result.sequences_ids[0] if token < tokenizer.eot]
            if get_compression_ratio(tokenizer.decode(tokens)) <= _LOOPING:
                break
        return tokens
