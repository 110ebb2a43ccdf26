"""Whisper on a CPU, in 8-bit integers, on CTranslate2."""

from typing import TYPE_CHECKING

from cascade.footage import FrameLoader
from cascade.models.threads import in_daemon_thread, lower_priority
from cascade.settings import Settings

if TYPE_CHECKING:
    from cascade.models.whisper.model import WhisperTranscriber


async def load_transcriber(settings: Settings, loader: FrameLoader) -> "WhisperTranscriber":
    def load() -> "WhisperTranscriber":
        from cascade.models.whisper.model import WhisperTranscriber

        # CTranslate2 does its work in threads of its own, which inherit this.
        lower_priority()
        return WhisperTranscriber(settings.whisper)

    return await in_daemon_thread(load)
