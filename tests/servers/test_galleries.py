"""Whole searches, and galleries that a server's embedder made."""

import asyncio
import shutil

import pytest

from cascade.engine import Engine
from cascade.errors import ModelError, OtherSettingsError
from cascade.evaluation.inputs.plan import make_plan
from cascade.evaluation.running.runner import Options, evaluate
from cascade.queries import Query
from cascade.settings import Settings
from tests.servers.conftest import QUICK
from tests.support.api import colour_clip
from tests.support.components import ROOT
from tests.support.model_server import error, pictures_in
from tests.support.waiting import eventually

KEY = "sk-secret-0123456789"


async def test_a_released_lite_gallery_gets_all_four_stages_from_a_chat_server(server, tmp_path):
    data = shutil.copytree(ROOT / "tests/compatibility/data-folder", tmp_path / "data")
    remote = {"reranker": server.role(), "generator": server.role(key=KEY)}
    query = Query(edit="make it blue", video_id="pets/cat.mp4")
    async with Engine.open(Settings(data_dir=data, remote=remote, gates={"rerank": "always"}, retries=QUICK)) as engine:
        result = await engine.search(query)
        trace = result.trace
        assert (trace.profile, trace.policy, trace.left_out, trace.degraded) == ("lite", "paper", [], [])
        assert trace.remote == {"reranker": "colours:1b", "generator": "colours:1b"}
        assert all(trace.calls.values()) and trace.description == "A clip, make it blue"
        assert (result.results[0].id, result.results[0].verdict) == ("backup/blue.mp4", "yes")
        stored = await engine.frames("pets/cat.mp4", "describe")
        assert [it.size[::-1] for it in pictures_in(server.bodies[0]["messages"])] == [
            it.shape[:2] for it in stored.images
        ]

        server.next = [error(403, f"{KEY} has no credit")]
        result = await engine.search(query)
        assert result.trace.degraded[0].stage == "describe" and KEY not in result.model_dump_json()

        server.going.clear()
        searching = asyncio.create_task(engine.search(query))
        await eventually(lambda: server.open)
        searching.cancel()
        await eventually(lambda: server.abandoned)


async def test_another_model_behind_the_same_name_is_caught_and_rounding_is_not(server, tmp_path):
    settings = Settings(data_dir=tmp_path / "data", profile="paper", remote={"embedder": server.role()}, retries=QUICK)
    query = Query(edit="blue", policy="fast")
    # This noise is larger than bfloat16's rounding.
    server.noise = 0.02
    async with Engine.open(settings) as engine:
        for colour in ("red", "blue"):
            await engine.add(colour_clip(tmp_path / f"{colour}.mp4", colour), colour)
    async with Engine.open(settings) as engine:
        assert (await engine.search(query)).results[0].id == "blue"
        server.weights, server.next = 1, [error(503, "restarting")]
        for _ in range(2):
            with pytest.raises(ModelError, match="now answers with another model"):
                await engine.search(query)
        server.weights = 0
        assert (await engine.search(query)).results[0].id == "blue"
    server.weights = 1
    async with Engine.open(settings) as engine:
        with pytest.raises(OtherSettingsError, match="the model's probes"):
            await engine.search(query)
        assert (await engine.reindex()).embedded == 2
        assert (await engine.search(query)).results[0].id == "blue"


async def test_an_evaluation_keeps_answers_through_rounding_but_not_for_another_model(server, tmp_path):
    for colour in ("red", "blue", "green"):
        colour_clip(tmp_path / f"{colour}.mp4", colour)
    (tmp_path / "queries.csv").write_text("source,edit,target\nred.mp4,make it blue,blue.mp4\n")
    remote = dict.fromkeys(("embedder", "reranker", "generator"), server.role())
    settings = Settings(data_dir=tmp_path / "data", profile="siglip", remote=remote, gates={"rerank": "always"})
    plan = await make_plan(tmp_path / "queries.csv", str(tmp_path), settings, None, True)
    server.noise, runs = 0.02, []
    for server.weights in (0, 0, 1, 0):
        runs.append(await evaluate(plan, settings, Options()))
    assert [bool(run.asked) for run in runs] == [True, False, True, False]
    assert (runs[0].setup.left_out, runs[0].outcomes[0].trace.left_out, runs[0].failures) == ([], [], [])
