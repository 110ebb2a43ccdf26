"""Whisper on a CPU, in 8-bit integers, on CTranslate2."""

from typing import TYPE_CHECKING

from cascade.footage import FrameLoader
from cascade.models.threads import in_daemon_thread
from cascade.settings import Settings

if TYPE_CHECKING:
    from cascade.models.whisper.model import WhisperTranscriber


async def load_transcriber(settings: Settings, loader: FrameLoader) -> "WhisperTranscriber":
    def load() -> "WhisperTranscriber":
        from cascade.models.whisper.model import WhisperTranscriber

        return WhisperTranscriber(settings.whisper)

    return await in_daemon_thread(load)
