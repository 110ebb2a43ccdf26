"""The cpu profile on Ray, where its two roles, ingestion and the cascade are separate processes."""

import httpx

from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from serve.demo import clips
from tests.service.clips import found, outcome, put, search
from tests.service.test_lite import approximately
from tests.support.service import running


async def test_http_and_the_library_give_the_same_results(tmp_path):
    reel = clips.write_reel(tmp_path)
    cat, outsider = (clips.write(clips.Clip(photo, "blue"), tmp_path) for photo in ("cat", "coffee"))
    asked = [
        ({"video_id": reel.name, "edit": "a blue cat"}, None),
        ({"edit": "a rocket instead of the cup"}, outsider),
        ({"edit": "a wedding"}, None),
    ]
    with (
        running(tmp_path, profile="cpu") as service,
        httpx.Client(base_url=service.url, timeout=180, trust_env=False) as http,
    ):
        for clip in (reel, cat):
            put(http, clip, "parity")
        served = [found(search(http, "parity", video=video, **fields)) for fields, video in asked]
    async with Engine.open(Settings(data_dir=tmp_path / "local", profile="cpu")) as engine:
        for clip in (reel, cat):
            await engine.add(clip, clip.name)
        expected = [(await engine.search(Query(**fields), video)).model_dump() for fields, video in asked]
    assert [outcome(result) for result in served] == approximately([outcome(result) for result in expected])
    assert [result["results"][0]["id"] for result in served[:2]] == [cat.name, "reel.mp4#t=0,19"]
    assert [result["weak"] for result in served] == [False, False, True]
