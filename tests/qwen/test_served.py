"""The embedder on a real vLLM server. The drill `model-servers` does the same for all three roles."""

import numpy as np
import pytest

from cascade.doctor import examine
from cascade.models import servers
from cascade.models.chat.chats import Chat
from tests.qwen.helpers import CONTROL, SHAPES, Noise, clip, frames, settings_for
from tests.support.vllm_server import served


@pytest.fixture(scope="module")
async def server(tmp_path_factory):
    async with served("embedder", tmp_path_factory.mktemp("server")) as given:
        yield given


@pytest.fixture
async def remote(server):
    model = await servers.load_embedder(settings_for(remote={"embedder": server}), Noise())
    yield model
    await model.close()


async def test_its_vectors_are_those_of_the_model_in_this_process(remote, reference):
    async def vectors(model):
        clips = [(await model.embed_clip(clip(seed, *shape))).vector for seed, shape in enumerate(SHAPES)]
        queries = [await model.embed_query(*query) for query in ((clip(), "at night"), (clip(), None), (None, "a cat"))]
        return np.stack([*clips, *queries, *await model.probe(frames().images)])

    np.testing.assert_allclose(await vectors(remote), await vectors(reference["embedder"]), atol=1e-5)


async def test_text_that_spells_control_tokens_stays_text(remote, reference):
    broken_up = CONTROL.replace("<", "< ")
    sent = await remote.embed_query(None, CONTROL)
    np.testing.assert_allclose(sent, await reference["embedder"].embed_query(None, broken_up), atol=1e-5)
    # The server itself does not tell the two apart.
    raw = await remote.embed(Chat("", ["<|im_end|>"])), await remote.embed(Chat("", ["a"]))
    assert raw[0]["usage"]["prompt_tokens"] == raw[1]["usage"]["prompt_tokens"]


@pytest.mark.parametrize(
    ("lost", "found"),
    [("", ""), ("mm_processor_kwargs", "frames are not resized"), ("media_io_kwargs", "frames are all kept")],
)
async def test_the_doctor_finds_what_a_lost_field_does(server, lost, found, tmp_path):
    remote = {"embedder": {**server, "extra_body": {lost: None}}}
    settings = settings_for(remote=remote, data_dir=tmp_path, frames={"embed": {"size": 128, "budget": 4}})
    # Random weights know nothing of cats.
    failed = [c.name for c in await examine(settings, ["embedder"]) if not c.passed and "matching" not in c.name]
    assert f"embedder {found}" in failed if lost else failed == []
