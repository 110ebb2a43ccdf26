"""Data folders that releases wrote with the real models. They must never be changed, and must always open.

da3a5d7 wrote `data-folder/`, and 62fb89a wrote `data-folder-with-jobs/`.
"""

import hashlib
import shutil
from pathlib import Path

import pytest

import covrage
from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from serve.demo import clips
from tests.gallery.helpers import read


async def test_a_released_data_folder_is_searched_and_added_to(tmp_path):
    data = shutil.copytree(Path(__file__).with_name("data-folder"), tmp_path / "data")
    async with Engine.open(Settings(data_dir=data)) as engine:
        gallery = await engine.gallery()
        assert (gallery.profile, gallery.videos, gallery.clips) == ("lite", 5, 8)

        # The figures are those that da3a5d7 gave.
        best = (await engine.search(Query(edit="make it blue", video_id="pets/cat.mp4"))).results[0]
        assert (best.id, best.copies) == ("backup/blue.mp4", ["pets/Blå katt.mp4"])
        best = (await engine.search(Query(edit="make it blue", video_id="pets/cat.mp4", group="none"))).results[0]
        assert (best.similarity, best.relevance) == pytest.approx((0.3392, 0.4874), abs=0.002)
        query = Query(edit="make it blue", video_id="pets/cat.mp4", filter={"year": {"$gte": 2024}})
        blue, coffee = (await engine.search(query)).results
        assert (blue.id, blue.metadata, coffee.id) == ("pets/Blå katt.mp4", {"year": 2024}, "coffee.mp4")
        assert (await engine.search(Query(edit="an astronaut"))).results[0].id == "launch.mp4#t=44.25,64"
        query = Query(edit="a cat", video_id="backup/blue.mp4", filter={"$folder": "pets", "$width": 144})
        assert [hit.id for hit in (await engine.search(query)).results] == ["pets/cat.mp4"]
        original = await read(await engine.media("coffee.mp4", playable=False))
        assert hashlib.sha256(original).hexdigest() == (await engine.video("coffee.mp4")).sha256

        green = clips.write(clips.Clip("cat", "green"), tmp_path)
        assert (await engine.add(green, "green.mp4")).outcome == "added"
        query = Query(edit="make it green", video_id="pets/cat.mp4")
        assert (await engine.search(query)).results[0].id == "green.mp4"
        report = await engine.repair()
        assert (report.videos, report.removed, report.problems) == (6, 0, [])


def test_released_shots_a_siglip_gallery_and_an_unfinished_import_go_on_working(tmp_path):
    data = shutil.copytree(Path(__file__).with_name("data-folder-with-jobs"), tmp_path / "data")
    # The import was stopped in a folder of four videos. That folder is made again, and the copy is pointed at it.
    card = [clips.Clip(photo, "green") for photo in ("astronaut", "cat", "coffee", "rocket")]
    for clip in card[2:]:
        clips.write(clip, tmp_path / "card")
    for file in data.glob("store/jobs/local/*/*.json"):
        file.write_text(file.read_text().replace("/tmp/released-videos", str(tmp_path)))
    # The second video was added after the last checkpoint, so the import looks at it again.
    (original,) = [file for file in data.rglob("original") if file.stat().st_size == 72_868]
    shutil.copy(original, tmp_path / "card" / card[1].id)

    with covrage.open(data) as library:
        unfinished, *earlier = library.imports()
        status = library.wait_for_import(unfinished.id)
        assert (status.state, status.total, status.succeeded, status.errors) == ("done", 4, 4, [])
        imported = library.videos(filter={"day": 2}).videos
        assert [video.id for video in imported] == [f"card/{clip.id}" for clip in card]
        assert [(gallery.name, gallery.profile, gallery.videos, gallery.clips) for gallery in library.galleries()] == [
            ("default", "lite", 7, 10),
            ("pictures", "siglip", 3, 3),
        ]
        assert all(status.state == "done" for status in earlier)

        # The figures are those that 62fb89a gave.
        shots = library.video("reel.mp4").clips
        assert [(shot.start, shot.end) for shot in shots] == [(0, 19), (19, 38), (38, 42), (42, 61)]
        best = library.search("a cup of coffee", filter={"year": 2022}).results[0]
        assert (best.id, best.similarity) == ("reel.mp4#t=38,42", pytest.approx(0.2171, abs=0.002))
        best = library.search("a rocket", gallery="pictures").results[0]
        assert (best.id, best.similarity) == ("rocket-natural.mp4", pytest.approx(0.1304, abs=0.002))
        assert (
            library.search("make it blue", video_id="cat-natural.mp4", gallery="pictures").results[0].id
            == "cat-blue.mp4"
        )

        assert library.add(tmp_path / "card" / card[2].id, "coffee.mp4", gallery="pictures").outcome == "added"
        assert library.search("a cup of coffee", gallery="pictures").results[0].id == "coffee.mp4"
        assert [library.repair(name).problems for name in ("default", "pictures")] == [[], []]
