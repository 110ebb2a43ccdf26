"""Which files `index` takes."""

import os

import pytest

from cascade.errors import LimitError
from cascade.files.discovery import fetched, find, survey
from cascade.settings import Settings
from cascade.storage.bucket import open_object
from tests.gallery.helpers import found, read

VIDEOS = ["A.MOV", "a.mp4", "b.360", "b.3gpp", "b.dav", "b.insv", "trip/day 1/東京 100% #1+?.mkv"]
OTHERS = ["a.txt", "b.LRF", "b.LRV", "notes", "trip/a.jpg"]
HIDDEN = ["._a.mp4", ".cache/b.mp4", "__MACOSX/a.mp4", "@eaDir/a.mp4/FILM_M.mp4"]
HIDDEN += ["#snapshot/a.mp4", "@Recently-Snapshot/GMT/a.mp4", "trip/@Recycle/a.mp4"]


async def test_a_folder(tmp_path):
    for name in [*VIDEOS, *OTHERS, *HIDDEN, "data/store/galleries/g/playable.mp4"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "trip" / "loop").symlink_to(tmp_path)
    (tmp_path / "z.mp4").symlink_to("nowhere")
    ignored = []
    videos = await find([tmp_path, tmp_path], Settings(data_dir=tmp_path / "data"), ignored)
    assert [(video.id, bool(video.error)) for video in videos] == [*((id, False) for id in VIDEOS), ("z.mp4", True)]
    assert ignored == OTHERS


@pytest.mark.parametrize(
    ("pattern", "kept"),
    [
        ("proxy", ["a.mp4", "b.mov"]),
        ("proxy/", ["a.mp4", "b.mov"]),
        ("**/proxy/**", ["a.mp4", "b.mov"]),
        ("/proxy", ["a.mp4", "b.mov", "day/proxy/d.mp4"]),
        ("day/*", ["a.mp4", "b.mov", "proxy/c.mp4"]),
        ("*.mp4", ["b.mov"]),
    ],
)
async def test_exclusions(tmp_path, pattern, kept):
    for name in ("a.mp4", "b.mov", "proxy/c.mp4", "day/proxy/d.mp4"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert [video.id for video in (await survey(tmp_path, Settings(), [pattern])).videos] == kept


async def test_named_files_are_taken_and_clashes_reported(tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "clip.bin").touch()
    first, second, absent = await find([tmp_path / "one/clip.bin", tmp_path / "two/clip.bin", "absent"], Settings())
    assert (first.id, first.error) == ("clip.bin", None)
    assert "would get the same id" in str(second.error) and "no such file" in str(absent.error)


async def test_a_bucket_prefix_is_indexed_in_place(s3, new_site, clips):
    url, site = s3.bucket(), await new_site(store={"options": s3.options})
    engine = site.engine()
    bucket, _ = open_object(url, engine.settings.store)
    for name in [*VIDEOS, *OTHERS, *HIDDEN]:
        await bucket.put(f"in/{name}", clips("red"))
    await bucket.put("inside.mp4", b"")
    videos = await find([f"{url}/in/"], engine.settings)
    assert [video.id for video in videos] == VIDEOS
    one, absent = await find([f"{url}/in/a.mp4", f"{url}/nothing"], engine.settings)
    assert one == videos[1] and "nothing at" in str(absent.error)

    async with fetched(videos[-1], engine.settings) as path:
        await engine.add(path, "v", link=videos[-1].place)
    assert not os.path.lexists(path)
    assert await read(await engine.media("v")) == clips("red").read_bytes()
    assert await found(engine, "default", video_id="v", start=0.5) == []
    with pytest.raises(LimitError):
        async with fetched(one, Settings(limits={"video_bytes": 10})):
            pass
