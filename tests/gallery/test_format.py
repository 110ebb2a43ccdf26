"""`format1/` is a store that format 1 wrote. It must never be changed, and must always open."""

import hashlib
import shutil
from pathlib import Path

import pytest

from cascade.queries import Query
from tests.gallery.helpers import found, read, talk, tell


async def test_a_gallery_in_format_1_opens(new_site, tmp_path, clips):
    shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "data" / "store")
    engine = (await new_site(gates={"rerank": "always"})).engine()
    assert (await engine.repair()).restored == 2

    result = await engine.search(Query(edit="blue"))
    best = result.results[0]
    assert (best.video, best.end, best.metadata) == ("trips/東京.mp4", 8, {"year": 2024, "tags": ["a", "b"]})
    # The one comes from the stored frames, and the other from the stored vector.
    assert best.relevance == pytest.approx(best.similarity, abs=0.01) and best.similarity > 0.8
    assert await found(engine, "default", filter={"year": {"$lt": 2024}}) == ["red.mp4"]
    original = await read(await engine.media("red.mp4"))
    assert hashlib.sha256(original).hexdigest() == (await engine.video("red.mp4")).sha256
    assert (await engine.add(clips("green"), "new")).outcome == "added"

    await tell(engine, "default", "trips/東京.mp4", talk((1, 2, "今日は東京タワーに行く")))
    (hit,) = (await engine.search(Query(said="タワー", filter={"year": 2024}))).results
    assert (hit.video, hit.start, hit.end) == ("trips/東京.mp4", 1, 2)
