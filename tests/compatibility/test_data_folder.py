"""`data-folder/` was written by da3a5d7 with the real lite profile. It must never be changed, and must always open."""

import hashlib
import shutil
from pathlib import Path

import pytest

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
