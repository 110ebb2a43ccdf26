"""Identical content in results, and the keys that every video can be filtered by."""

import pytest

from cascade.queries import Query
from tests.gallery.helpers import found, hits
from tests.support.videos import write_video


@pytest.fixture(scope="module")
async def engine(site, clips, tmp_path_factory):
    engine = site.engine()
    for number in range(7):
        await engine.add(clips("red"), f"red/{number}", gallery="copies", metadata={"n": number, "$folder": "mine"})
    for video in ("long", "backup/2023/long"):
        await engine.add(clips("orange", "blue", seconds=5), video, gallery="copies")
    dated = tmp_path_factory.mktemp("dated") / "dated.mp4"
    write_video(
        dated, 5, configure=lambda stream: stream.container.metadata.update(creation_time="2021-07-04T10:00:00Z")
    )
    await engine.add(dated, "dated", gallery="copies")
    return engine


async def test_identical_content_is_one_hit_that_names_its_copies(engine):
    (best,) = (await engine.search(Query(edit="red", top=1, policy="fast"), gallery="copies")).results
    assert (best.id, best.copies) == ("red/0", [f"red/{number}" for number in range(1, 7)])
    best = (await hits(engine, "copies", "blue", group="content"))[0]
    assert best.video == "backup/2023/long" and best.copies == [best.id.removeprefix("backup/2023/")]
    assert [hit.video for hit in await hits(engine, "copies", "blue", group="video")].count("backup/2023/long") == 1
    assert await found(engine, "copies", top=7) == [f"red/{number}" for number in range(7)]


async def test_a_filter_comes_before_folding(engine):
    (hit,) = await hits(engine, "copies", group="content", filter={"n": {"$gte": 5}})
    assert (hit.id, hit.metadata["n"], hit.copies) == ("red/5", 5, ["red/6"])


@pytest.mark.parametrize("group", ["content", "none"])
async def test_no_copy_of_the_source_answers(engine, group):
    assert not [hit for hit in await hits(engine, "copies", video_id="red/3", group=group) if "red" in hit.id]
    # A split video's own id stands for all of it.
    others = {hit.video for hit in await hits(engine, "copies", video_id="long", group=group)}
    assert "dated" in others and not others & {"long", "backup/2023/long"}


@pytest.mark.parametrize(
    ("conditions", "videos"),
    [
        ({"$folder": "backup"}, {"backup/2023/long"}),
        ({"$folder": "backup/2023"}, {"backup/2023/long"}),
        ({"$folder": ""}, {"long", "dated"}),
        ({"$folder": "mine"}, set()),
        ({"$duration": {"$gt": 5}}, {"long", "backup/2023/long"}),
        ({"$width": {"$gte": 100}, "$height": 72}, {"dated"}),
        ({"$recorded": {"$gte": "2021-07-04", "$lte": "2021-07-04"}}, {"dated"}),
        ({"$recorded": {"$gte": "2022"}}, set()),
    ],
)
async def test_built_in_keys(engine, conditions, videos):
    assert {hit.video for hit in await hits(engine, "copies", filter=conditions)} == videos
