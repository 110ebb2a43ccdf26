"""The role that turns speech into timed words."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from cascade.errors import SettingsError
from cascade.video.speech.utterances import Sound


class HeardWord(NamedTuple):
    text: str
    """With its punctuation, and the space before it if there is one, so that the words join into the whole text."""
    start: float
    """Seconds into the sound."""
    end: float


@dataclass(frozen=True)
class Heard:
    words: tuple[HeardWord, ...] = ()
    language: str | None = None


class Transcriber(Protocol):
    async def transcribe(self, sound: Sound) -> Heard:
        """Hears up to 30 seconds of speech."""


@runtime_checkable
class TranscriberSource(Protocol):
    async def transcriber(self) -> Transcriber: ...


async def transcriber_of(models: object) -> Transcriber:
    """Returns the transcriber of a `ModelSource`. A program's own source need not have one."""
    if not isinstance(models, TranscriberSource):
        raise SettingsError(f"cannot transcribe: {type(models).__name__} has no method `transcriber`")
    return await models.transcriber()
