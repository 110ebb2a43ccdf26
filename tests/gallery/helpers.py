import numpy as np

from cascade.gallery.writing.transcripts import set_transcript
from cascade.queries import Query
from cascade.transcripts import Cue, Transcript
from tests.support.roles import COLOURS
from tests.support.videos import write_video

VIEWS = {stage: {"selection": "even", "size": 64, "budget": 3} for stage in ("embed", "rerank", "describe", "verify")}
SMALL = {
    "profile": "paper",
    "frames": VIEWS,
    "splitting": {"above_seconds": 6, "clip_seconds": 4, "overlap_seconds": 1},
}
RATE = 4


class Clips:
    """`clips("red")` is a red video of 2 s; `clips("red", "blue", seconds=5)` shows each for 5 s."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, *colours, seconds=2, ending="mp4", **options):
        path = self.folder / f"{'-'.join(colours)}-{seconds}.{ending}"
        if not path.exists():
            frames = [np.full((32, 48, 3), COLOURS[name], np.uint8) for name in colours for _ in range(seconds * RATE)]
            write_video(path, frames, rate=RATE, **options)
        return path


async def hits(engine, gallery, edit="red", video=None, **fields):
    query = Query(**{"edit": edit, "policy": "fast", "top": 100, "group": "none"} | fields)
    return (await engine.search(query, video, gallery=gallery)).results


async def found(engine, gallery, *arguments, **fields):
    return [hit.id for hit in await hits(engine, gallery, *arguments, **fields)]


async def listed(engine, gallery):
    return [video.id for video in (await engine.videos(gallery=gallery, limit=1000)).videos]


async def content_folders(store, gallery):
    """The folders of videos' files that the store has, used or not."""
    keys = await store.keys(f"galleries/{gallery}")
    return {tuple(key.split("/")[2:6]) for key in keys if "/content/" in key}


async def claims(store, gallery):
    return [key for key in await store.keys(f"galleries/{gallery}") if "/claims/" in key]


def talk(*cues, **fields):
    return Transcript(cues=[Cue(start=start, end=end, text=text) for start, end, text in cues], **fields)


async def tell(engine, gallery, video, transcript):
    return await set_transcript(await engine.dependencies(gallery), gallery, video, transcript)


async def whole_state(site, gallery):
    """Each video's metadata, after checking that the store, the list and a search all say the same."""
    engine = site.engine()
    # A write waits for recovery to end, however slow the machine.
    await site.gallery_service.holders(await engine._deps.record_store.current(gallery), "0" * 64)
    shown = await hits(engine, gallery)
    videos = (await engine.videos(gallery=gallery)).videos
    stored, _ = await engine.clips(gallery)
    assert [clip.id for clip in stored] == [clip.id for video in videos for clip in video.clips]
    assert (await engine.gallery(gallery)).clips == len(stored)
    assert len({hit.id for hit in shown}) == len(shown)
    assert {hit.video for hit in shown} == {video.id for video in videos}
    assert all((hit.id, hit.metadata) in [(clip.id, clip.metadata) for clip in stored] for hit in shown)
    for clip in stored:
        await engine.frames(clip.id, gallery=gallery)
    assert len(await content_folders(site.store, gallery)) == len(videos)
    assert await claims(site.store, gallery) == []
    return {video.id: video.metadata for video in videos}


async def read(media, *bounds):
    return b"".join([chunk async for chunk in media.read(*bounds)])


class Watched:
    """Stands in front of a store or a gateway. `before(method, arguments)` is awaited ahead of each call."""

    def __init__(self, target, before=None):
        self._target, self._before, self.calls = target, before, []

    def __getattr__(self, method):
        async def call(*arguments):
            self.calls.append(method)
            if self._before:
                await self._before(method, arguments)
            return await getattr(self._target, method)(*arguments)

        return call
