"""Speech heard by a server with OpenAI's route for transcriptions."""

import io
import math
import re
import wave
from collections.abc import Iterator

from cascade.models.servers.connection import Connection, Json
from cascade.models.transcriber import Heard, HeardWord
from cascade.settings import Settings
from cascade.video.speech.utterances import RATE, Sound

# Chinese and Japanese have no spaces, so each of their characters gets a time of its own.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"\s*(?:[{_UNSPACED}][^\w\s]*|[^\s{_UNSPACED}]+)")
# A word is looked for within this many characters of the one before it.
_REACH = 20


class ServedTranscriber:
    def __init__(self, settings: Settings) -> None:
        self.connection, self._language = Connection(settings, "transcriber"), settings.whisper.language

    async def transcribe(self, sound: Sound) -> Heard:
        fields = {
            "language": self._language,
            "response_format": "verbose_json",
            "timestamp_granularities[]": ["word", "segment"],
        }
        answer = await self.connection.upload("audio/transcriptions", fields, ("speech.wav", _wav(sound), "audio/wav"))
        with self.connection.reading("a timed transcription"):
            # vLLM times only the segments.
            words = tuple(_timed_words(answer) if answer.get("words") else _spread_words(answer, len(sound) / RATE))
            if not all(math.isfinite(word.start + word.end) for word in words):
                raise ValueError
            return Heard(words, self._language or _code_of(answer.get("language") or ""))

    async def check_health(self) -> None:
        """Never fails: if the server is down its calls fail, and a new replica would not help."""

    async def close(self) -> None:
        await self.connection.close()


def _wav(sound: Sound) -> bytes:
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, RATE, len(sound), "NONE", ""))
        writer.writeframes(sound.tobytes())
    return file.getvalue()


def _timed_words(answer: Json) -> Iterator[HeardWord]:
    """OpenAI's words come without spaces and punctuation, so those are taken from the whole text."""
    text, done = f" {answer['text'].strip()}", 0
    for word in answer["words"]:
        bare = word["word"].strip()
        found = re.compile(rf".{{0,{_REACH}}}?{re.escape(bare)}[^\w\s]*", re.IGNORECASE | re.DOTALL).match(text, done)
        done = found.end() if found else done
        yield HeardWord(found.group() if found else f" {bare}", float(word["start"]), float(word["end"]))


def _spread_words(answer: Json, seconds: float) -> Iterator[HeardWord]:
    """Shares each segment's time among its words, by their lengths."""
    for segment in answer.get("segments") or [{"text": answer["text"], "start": 0, "end": seconds}]:
        text, start = f" {segment['text'].strip()}", float(segment["start"])
        pace = (min(float(segment["end"]), seconds) - start) / len(text)
        for word in _WORD.finditer(text):
            yield HeardWord(word.group(), start + pace * word.start(), start + pace * word.end())


def _code_of(language: str) -> str | None:
    """vLLM gives a language's code, and OpenAI its English name."""
    from babel import Locale

    names = Locale("en").languages
    return next((code for code, name in names.items() if language.lower() in (code, name.lower())), None)
