"""Adding, changing, listing and removing videos."""

import asyncio
import os
import shutil
import unicodedata

import pytest

from cascade.errors import ConflictError, InputError, LimitError, ModelError, NotFoundError, VideoError
from cascade.gallery.service.gallery_service import GalleryService
from cascade.settings import Settings
from tests.gallery.helpers import Watched, claims, content_folders, found, hits, listed, read
from tests.support.videos import CONFORMANCE, unlike_any_other

ODD_IDS = [
    'a"b',
    "a'b\\",
    "..",
    "../../escape.mp4",
    "/absolute",
    "a//b/",
    '" or key != "',
    "100% & #1?.mp4",
    "Clip.mp4",
    "clip.mp4",
    "東京/🎬 مرحبا.mov",
    "Été",
    unicodedata.normalize("NFD", "Été"),
    "é" * 512,
]


async def test_the_life_of_a_video(site, name, clips):
    engine = site.engine()

    async def add(colour, **options):
        return (await engine.add(clips(colour), "v", gallery=name, **options)).outcome

    assert await add("red", metadata={"n": 1}) == "added"
    assert [(hit.id, hit.metadata) for hit in await hits(engine, name)] == [("v", {"n": 1})]

    site.model.calls.clear()
    assert await add("red") == await add("red", metadata={"n": 1}) == "unchanged"
    assert await add("red", metadata={"n": True}) == "updated"
    with pytest.raises(ConflictError, match=r"'v' holds other content.*--replace"):
        await add("blue")
    assert site.model.calls == []
    assert await found(engine, name, filter={"n": True}) == ["v"]
    assert await found(engine, name, filter={"n": 1}) == []

    assert await add("blue", replace=True) == "replaced"
    (hit,) = await hits(engine, name, "blue")
    assert hit.similarity > 0.9 and hit.metadata == {"n": True}
    assert len(await content_folders(site.store, name)) == 1

    await engine.remove("v", gallery=name)
    assert await found(engine, name) == await listed(engine, name) == await claims(site.store, name) == []
    assert not await content_folders(site.store, name) and clips("blue").exists()
    for gone in (engine.remove, engine.video, engine.thumbnail, engine.media):
        with pytest.raises(NotFoundError, match="no video 'v'"):
            await gone("v", gallery=name)

    assert name in [gallery.name for gallery in await engine.galleries()]
    await engine.drop(name)
    assert await site.store.keys(f"galleries/{name}") == await site.store.keys("trash") == []
    with pytest.raises(NotFoundError, match=f"no gallery named {name}"):
        await found(engine, name)


async def test_ids_stay_data_and_page_in_order(site, name, clips, tmp_path):
    engine = site.engine()
    files = {id: unlike_any_other(clips("red"), tmp_path) for id in ODD_IDS}
    await asyncio.gather(*(engine.add(files[id], id, gallery=name, metadata={"id": id}) for id in ODD_IDS))
    assert await found(engine, name) == sorted(ODD_IDS)
    for id in ODD_IDS:
        assert await found(engine, name, filter={"id": id}) == [id]
        assert set(await found(engine, name, None, video_id=id)) == set(ODD_IDS) - {id}

    store = Watched(site.store)
    pages, after = [], None
    while not pages or after:
        page = await site.engine(store=store).videos(gallery=name, after=after, limit=4)
        pages, after = [*pages, [video.id for video in page.videos]], page.next
    assert pages == [sorted(ODD_IDS)[start : start + 4] for start in range(0, len(ODD_IDS), 4)]
    assert store.calls == ["read"] * (len(pages) + len(ODD_IDS))

    await asyncio.gather(*(engine.remove(id, gallery=name) for id in ODD_IDS[::2]))
    assert await listed(engine, name) == sorted(ODD_IDS[1::2])


async def test_a_long_video_is_replaced_whole(site, name, clips):
    engine = site.engine()
    added = await engine.add(clips("red", "green", "blue", seconds=5), "long", gallery=name)
    assert [clip.id for clip in added.video.clips[:1]] == [f"long#t=0,{added.video.clips[0].end:g}"]
    info = await engine.gallery(name)
    assert (info.videos, info.clips) == (1, len(added.video.clips)) and info.clips > 3

    await engine.add(clips("yellow"), "long", gallery=name, replace=True)
    assert await found(engine, name) == ["long"]
    assert (await engine.gallery(name)).clips == 1


async def test_racing_writers_agree_on_one_winner(site, name, clips):
    colours = ["red", "green", "blue", "yellow"]
    # Milvus Lite has one gateway; a server has one for each writer.
    own = [GalleryService(Settings(**site.values), site.store) for _ in colours if "milvus" in site.values]
    engines = [
        site.engine(gallery_service=gallery_service) for gallery_service in own or [site.gallery_service] * len(colours)
    ]
    try:
        writes = (engine.add(clips(colour), "v", gallery=name) for engine, colour in zip(engines, colours, strict=True))
        outcomes = await asyncio.gather(*writes, return_exceptions=True)
        assert sorted(type(outcome).__name__ for outcome in outcomes) == ["Added"] + ["IdTakenError"] * 3

        await asyncio.gather(
            *(
                engine.add(clips(colour, seconds=7), "v", gallery=name, replace=True, metadata={"colour": colour})
                for engine, colour in zip(engines, colours, strict=True)
            )
        )
        stored = await engines[0].video("v", gallery=name)
        for engine in engines:
            shown = await hits(engine, name, stored.metadata["colour"])
            assert shown and all(hit.metadata == stored.metadata and hit.similarity > 0.9 for hit in shown)
        assert (await engines[0].gallery(name)).clips == len(stored.clips)
        assert len(await content_folders(site.store, name)) == 1
    finally:
        await asyncio.gather(*(gallery_service.close() for gallery_service in own))


async def test_originals_are_served_by_range(site, name, clips, tmp_path):
    engine, data = site.engine(), clips("red").read_bytes()
    upload = shutil.copy(clips("red"), tmp_path / "upload")
    await asyncio.gather(
        engine.add(upload, "copied", gallery=name, copy=True),
        engine.add(clips("red"), "linked", gallery=name),
        engine.add(CONFORMANCE / "ten-bit.mkv", "odd", gallery=name, copy=True),
    )
    upload.unlink()
    for id in ("copied", "linked"):
        media = await engine.media(id, gallery=name)
        assert (media.size, media.content_type) == (len(data), "video/mp4")
        for start, end in [(0, None), (10, 20), (len(data) - 1, 10**9), (5, 5), (10**9, None)]:
            assert await read(media, start, end) == data[start:end]
    assert (await engine.thumbnail("copied", gallery=name)).startswith(b"\xff\xd8")
    assert (await engine.frames("copied", "verify", gallery=name)).images.shape == (3, 32, 48, 3)

    store = Watched(site.store)
    store.stream = site.store.stream
    engine = site.engine(store=store)
    copies = await asyncio.gather(*(engine.media("odd", gallery=name) for _ in range(3)))
    assert store.calls.count("put") == 2  # The copy, and the note of its age.
    (tmp_path / "copy.mp4").write_bytes(await read(copies[0]))
    assert (await site.decoder.scan(tmp_path / "copy.mp4")).plays_in_browsers
    assert (
        await read(await engine.media("odd", gallery=name, playable=False))
        == (CONFORMANCE / "ten-bit.mkv").read_bytes()
    )


async def test_a_link_follows_a_moved_file_and_never_serves_another(new_site, clips, tmp_path):
    site = await new_site()
    engine, path = site.engine(), shutil.copy(clips("red"), tmp_path / os.fsdecode(b"not-utf8-\xff.mp4"))
    await engine.add(path, "v")
    os.utime(path, (1, 1))
    assert await read(await engine.media("v")) == path.read_bytes()

    path.write_bytes(path.read_bytes()[::-1])
    with pytest.raises(NotFoundError, match="moved, changed or deleted"):
        await engine.media("v")
    assert (await engine.add(clips("red"), "v")).outcome == "unchanged"
    assert await read(await engine.media("v")) == clips("red").read_bytes()

    upload = shutil.copy(clips("red"), tmp_path / "upload")
    await engine.add(upload, "v", copy=True)
    upload.unlink()
    assert await read(await engine.media("v")) == clips("red").read_bytes()
    assert site.model.calls == ["embed_clip"]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"video_id": " "}, InputError, "blank"),
        ({"video_id": "a\nb"}, InputError, "control character"),
        ({"video_id": os.fsdecode(b"\xff.mp4")}, InputError, "not UTF-8"),
        ({"video_id": "é" * 513}, LimitError, "1024 bytes"),
        ({"video_id": "a#t=0,4"}, InputError, "id of a clip"),
        ({"gallery": "../up"}, InputError, "cannot name a gallery"),
        ({"gallery": "a\n"}, InputError, "cannot name a gallery"),
        ({"metadata": []}, InputError, "JSON object"),
        ({"metadata": {"a": [float("nan")]}}, InputError, "not a JSON number"),
        ({"metadata": {"a": {1: 2}}}, InputError, "not text"),
        ({"metadata": {"a": "\ud800"}}, InputError, "not valid Unicode"),
        ({"metadata": {"a": "x" * 16_377}}, LimitError, "16,385 bytes"),
        ({"link": "/a.mp4"}, InputError, "bucket's URL"),
        ({"path": "nowhere.mp4"}, VideoError, "no such file"),
        ({"path": CONFORMANCE}, VideoError, "folder"),
        ({"path": CONFORMANCE / "error-page.mp4"}, VideoError, "not a video"),
        ({"limits": {"video_bytes": 100}, "copy": True}, LimitError, "too large.*limits.video_bytes"),
        ({"limits": {"linked_bytes": 100}}, LimitError, "too large.*limits.linked_bytes"),
        ({"limits": {"video_seconds": 1}}, LimitError, "too long"),
    ],
)
async def test_a_refusal_leaves_nothing(new_site, clips, options, error, cause):
    site, options = await new_site(), {"path": clips("red"), "video_id": "v"} | options
    with pytest.raises(error, match=cause):
        await site.engine(limits=options.pop("limits", {})).add(**options)
    assert await site.store.keys("galleries") == []


async def test_a_failed_or_cancelled_replacement_keeps_the_old_video(new_site, clips):
    site = await new_site()
    engine = site.engine()
    before = (await engine.add(clips("red"), "v")).video
    keys = await site.store.keys("galleries")

    site.model.failing["embed_clip"] = ModelError("no")
    with pytest.raises(ModelError):
        await engine.add(clips("blue", seconds=9), "v", replace=True)

    async def interrupt(method, arguments):
        if method == "put" and "/1/" in arguments[0]:
            adding.cancel()

    engine = site.engine(store=Watched(site.store, interrupt))
    adding = asyncio.create_task(engine.add(clips("blue", seconds=9), "v", replace=True))
    with pytest.raises(asyncio.CancelledError):
        await adding
    assert await engine.video("v") == before
    assert await site.store.keys("galleries") == keys
