"""Gives a video that has no words the ones that a model hears in it."""

from cascade.common.scratch import scratch_folder
from cascade.common.tasks import each
from cascade.files.sidecar_files import Sidecars
from cascade.format.layout import Record
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.transcribing.sentences import Sentence, sentences_of, transcript_of
from cascade.gallery.transcribing.windows import Window, windows_of
from cascade.gallery.writing.sidecars import attach
from cascade.gallery.writing.transcripts import store_heard
from cascade.models.transcriber import transcriber_of
from cascade.records import Transcribed
from cascade.transcripts import Transcript
from cascade.video import Scan

_WINDOWS_AT_ONCE = 8


def needs_hearing(record: Record) -> bool:
    return record.words is None


async def transcribe_video(deps: Dependencies, gallery: str, video: str) -> Transcribed:
    """Does nothing if the video has words or has been heard."""
    generation = await deps.record_store.current(gallery)
    record = await deps.record_store.record(generation, video)
    report = Transcribed(videos=1, transcribed=0, silent=0)
    if not needs_hearing(record):
        return report
    # Every packet is read, so one download costs less than reading by ranges.
    async with Originals(deps).local(generation, record) as path:
        scan = await deps.decoder.scan(path)
        # Earlier releases did not read the text tracks.
        tracks = Sidecars(id=video, files=[], read_tracks=True)
        if scan.has_subtitles and (await attach(deps, gallery, tracks)).video.transcripts:
            return report.model_copy(update={"transcribed": 1})
        transcript = await _hear(deps, scan)
    if await store_heard(deps, gallery, video, record.sha256, transcript):
        report.transcribed, report.silent = (1, 0) if transcript.cues else (0, 1)
    return report


async def _hear(deps: Dependencies, scan: Scan) -> Transcript:
    """The model is loaded only if there is speech."""
    with scratch_folder() as folder:
        samples = folder / "speech"

        async def hear_window(window: Window) -> list[Sentence]:
            transcriber = await transcriber_of(deps.models)
            return sentences_of(window, await transcriber.transcribe(window.read(samples)))

        windows = windows_of(await deps.decoder.find_speech(scan, samples))
        heard = await each(hear_window, windows, _WINDOWS_AT_ONCE)
    return transcript_of([sentence for sentences in heard for sentence in sentences])
