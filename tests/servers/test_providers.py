"""What particular servers are reported to answer, and servers that are slow."""

import asyncio

import pytest

from cascade.doctor import examine
from cascade.errors import ModelError, TransientModelError
from cascade.models import loader_of
from cascade.models.chat import chats
from cascade.models.chat.prompts import Prompts
from cascade.settings import Settings
from tests.servers.conftest import Flat, clip
from tests.support.model_server import completion, error, text_of
from tests.support.waiting import eventually

PAGE = [clip("blue"), clip("green")]
OUTPUT_LIMIT = error(400, "Could not finish the message because max_tokens or model output limit was reached.")
RAW = '{"error": {"message": "%s"}}' % ("padding " * 40 + "logprobs is not supported" + " padding" * 40)


@pytest.mark.parametrize(
    ("refusal", "field"),
    [
        (error(403, "You are not allowed to request logprobs from this model"), "logprobs"),
        (error(400, "Log probabilities are not available here"), "logprobs"),
        (error(400, "Provider returned error", metadata={"raw": RAW}), "logprobs"),
        (error(200, "Provider returned error", code=400, metadata={"raw": {"detail": "no logprobs"}}), "logprobs"),
        (error(400, "Reasoning is mandatory for this endpoint and cannot be disabled."), "reasoning_effort"),
        (error(400, "Budget 0 is invalid. This model only works in thinking mode."), "reasoning_effort"),
        (error(400, "Only the default value is allowed.", param="temperature"), "temperature"),
    ],
)
async def test_reranking_goes_on_without_a_field_that_is_refused_in_other_words(server, load, refusal, field):
    model, server.next = await load("reranker"), [refusal]
    for _ in range(2):
        assert (await model.score("blue", None, PAGE[:1]))[0] > 0.5
    assert [field in body for body in server.bodies] == [True] + [False] * (len(server.bodies) - 1)


async def test_a_providers_own_words_are_in_the_error(server, load):
    server.next = [error(400, "Provider returned error", metadata={"raw": "at most 1 image per prompt"})]
    with pytest.raises(ModelError, match="at most 1 image"):
        await (await load("reranker")).score("blue", None, PAGE[:1])


async def test_thinking_that_ends_in_an_error_gets_more_room(server, load, tmp_path):
    model, server.next = await load("reranker"), [OUTPUT_LIMIT]
    assert await model.score("blue", None, PAGE[:1]) == pytest.approx([0.6])
    assert [body["max_tokens"] for body in server.bodies] == [16, 2560]
    server.next = [OUTPUT_LIMIT]
    with pytest.raises(ModelError, match="before it finished thinking"):
        await model.score("blue", None, PAGE[:1])

    server.next = [OUTPUT_LIMIT]
    checks = await examine(Settings(data_dir=tmp_path, remote={"reranker": server.role()}), ["reranker"])
    assert next(check for check in checks if check.name == "reranker server answers").passed


async def test_a_model_that_only_ran_long_keeps_its_text_and_is_asked_once(server, load):
    model = await load("generator")
    rambles = ["A dog in snow. It is 1.5 m tall! " + "It runs. " * 900, "dog " * 2000, "Yes, and " * 900]
    server.next = [completion(text, "length") for text in rambles]
    assert await model.describe(clip("red"), "in snow") == "A dog in snow. It is 1.5 m tall!"
    assert await model.describe(clip("red"), "in snow") == "dog " * 125
    assert (await model.verify(clip("red"), "in snow", clip("red"))).startswith("Yes")
    assert len(server.bodies) == 3


async def test_a_number_in_an_unfinished_reply_is_a_score_only_at_its_start(server, load):
    server.logprobs, model = False, await load("reranker")
    await model.score("blue", None, PAGE[:1])
    server.bodies.clear()
    server.next = [completion("85\n\nThe 2 frames show", "length"), completion("The 2 frames show a", "length")]
    assert [*await model.score("blue", None, PAGE[:1]), *await model.score("blue", None, PAGE[:1])] == [0.85, 0.8]
    assert [body["max_tokens"] for body in server.bodies] == [16, 16, 2560]


async def test_a_chat_model_is_told_last_what_to_answer_and_qwen_gets_the_papers_turns(server, load, tmp_path):
    async def turns(model):
        await model.describe(clip("red"), "in blue")
        await model.verify(clip("red"), "in blue", clip("blue"))
        return [body["messages"] for body in server.bodies[-2:]]

    description, verdict = await turns(await load("generator"))
    assert text_of(description).endswith("caption for a new video: the same scene, but in blue")
    assert verdict[-1]["content"][-1]["text"].endswith("yes or no.")

    description, verdict = await turns(await load("generator", api="vllm"))
    assert text_of(description) == "Source video: \nEdit: in blue"
    assert verdict[0]["content"] == chats.for_verdict(Prompts(), "", "", "", False).system
    assert verdict[-1]["content"][-1]["type"] == "video_url"

    (file := tmp_path / "verify.txt").write_text("Say yes if it is close enough.")
    settings = Settings(remote={"generator": server.role()}, qwen={"prompts": {"verify": file}})
    model = await loader_of("generator", settings)(settings, Flat())
    assert (await turns(model))[1][-1]["content"][-1]["type"] == "image_url"
    await model.close()


async def test_ollama_gets_one_turn_with_each_time_beside_its_frame(server, load):
    server.owner = "library"
    model = await load("generator", extra_body={"reasoning_effort": "none", "options": {"num_ctx": 8192}})
    assert await model.verify(clip("red"), "in [img] blue", clip("blue")) == "Yes"
    (body,) = server.bodies
    _, turn = body["messages"]
    assert turn["content"].count("At 0.5 s:[img]\nAt 1.5 s:[img]") == 2
    assert turn["content"].count("[img]") == len(turn["images"]) == 4
    assert body["options"] == {"num_predict": 2560, "temperature": 0.6, "top_p": 0.95, "top_k": 20, "num_ctx": 8192}
    assert body["think"] is False
    assert await (await load("reranker")).score("blue", None, PAGE) == pytest.approx([0.6, 0.49 / 0.99])

    server.room = 3
    with pytest.raises(ModelError, match="OLLAMA_CONTEXT_LENGTH"):
        await model.verify(clip("red"), "in blue", clip("blue"))


@pytest.mark.parametrize(
    ("owner", "concurrency", "most"), [("library", None, 1), ("llamacpp", None, 1), ("library", 3, 3), ("x", None, 8)]
)
async def test_a_server_that_answers_in_turn_gets_one_call_at_a_time(server, load, owner, concurrency, most):
    server.owner, server.turns = owner, asyncio.Semaphore(0)
    scoring = asyncio.create_task((await load("reranker", concurrency=concurrency)).score("red", None, PAGE * 5))
    for left in range(10, 0, -1):
        await eventually(lambda left=left: len(server.bodies) - (10 - left) >= min(most, left))
        server.turns.release()
    assert (len(await scoring), server.most_open) == (10, most)


async def test_the_wait_behind_our_other_calls_does_not_count_against_a_call(server, load):
    retries = {"count": 0, "call_seconds": 1}
    reranker, generator = [await load(role, retries, api="chat") for role in ("reranker", "generator")]
    server.turns = asyncio.Semaphore(0)
    scoring = asyncio.create_task(reranker.score("blue", None, PAGE * 4))
    await eventually(lambda: server.open == 8)
    describing = asyncio.create_task(generator.describe(clip("red"), "in blue"))
    for _ in range(9):
        await asyncio.sleep(0.2)
        server.turns.release()
    assert (len(await scoring), await describing, len(server.bodies)) == (8, "A clip, in blue", 9)

    with pytest.raises(TransientModelError, match=r"retries\.call_seconds"):
        await generator.describe(clip("red"), "in blue")
    server.turns.release()


@pytest.mark.parametrize(
    ("profile", "model", "api", "depths"),
    [
        ("cpu", "qwen3-vl:8b-instruct", "auto", (10, 3)),
        ("siglip", "qwen3.5:9b", "auto", (10, 3)),
        ("lite", "Qwen/Qwen3-VL-Reranker-8B", "auto", (50, 3)),
        ("lite", "Qwen/Qwen3.5-9B", "auto", (10, 10)),
        ("cpu", "ours", "vllm", (50, 10)),
        ("paper", "ours", "auto", (50, 10)),
        ("paper", "ours", "chat", (10, 3)),
    ],
)
def test_a_chat_model_is_asked_about_fewer_clips_than_qwen(profile, model, api, depths):
    remote = {key: {"url": "http://models.test", "model": model, "api": api} for key in ("reranker", "generator")}
    policy = Settings(profile=profile, remote=remote).policy_named()
    assert (policy.max_pool, policy.cluster_size) == depths
    assert Settings(profile=profile, remote=remote, gates={"max_pool": 70}).policy_named().max_pool == 70
