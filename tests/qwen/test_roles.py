"""What the roles make of a back end's answers and failures, and the transformers back end itself."""

import asyncio

import numpy as np
import pytest

from cascade.errors import ModelError, TransientModelError
from cascade.models import qwen
from cascade.models.chat.prompts import RERANKER_SYSTEM, Prompts
from cascade.models.qwen.checks.inputs import by_the_checkpoint
from tests.qwen.helpers import Noise, clip, frames, settings_for
from tests.support.waiting import eventually


class Scripted:
    """A back end that gives these answers in turn, and then the last one for ever."""

    def __init__(self, *answers):
        self.answers, self.prompts, self.cancelled = list(answers), [], 0

    async def pool(self, prompt):
        self.prompts.append(prompt)
        answer = self.answers.pop(0) if len(self.answers) > 1 else self.answers[0]
        if isinstance(answer, Exception):
            raise answer
        if answer == "hang":
            try:
                await asyncio.Future()
            finally:
                self.cancelled += 1
        return np.array(answer, np.float32)

    async def generate(self, prompt, generation):
        return [int(token) for token in await self.pool(prompt)]


def like(model, runner, loader=None, **overrides):
    settings = settings_for(retries={"count": 2, "first_wait": 0}, **overrides)
    return type(model)(settings, loader or Noise(), model.inputs, runner)


async def test_transformers_gives_what_the_plain_model_gives(reference):
    import torch
    from transformers import AutoModelForImageTextToText

    def plainly(role, system, user):
        inputs = reference[role].inputs
        model = AutoModelForImageTextToText.from_pretrained(inputs.folder, dtype=torch.float32)
        with torch.no_grad():
            batch = by_the_checkpoint(inputs, system, user)
            return model.model(**batch).last_hidden_state[0, -1], model(**batch).logits[0, -1]

    state, _ = plainly("embedder", "", [frames(1)])
    np.testing.assert_allclose(
        (await reference["embedder"].embed_clip(clip(1))).vector, state / state.norm(), atol=1e-5
    )

    user = [f"<Instruct>: {Prompts().rerank}<Query>:a dog\n<Document>:", frames(1)]
    _, logits = plainly("reranker", RERANKER_SYSTEM, user)
    odds = logits[[reference["reranker"].inputs.token(word) for word in ("yes", "no")]].softmax(0)
    assert await reference["reranker"].score("a dog", None, [clip(1)]) == [pytest.approx(float(odds[0]), abs=1e-5)]


@pytest.mark.parametrize("answer", [[], [0, 0], [np.nan, 1], [np.inf, 1]])
async def test_a_vector_without_direction_is_a_failure(reference, answer):
    embedder = like(reference["embedder"], Scripted(answer))
    for call in (embedder.embed_clip(clip()), embedder.embed_query(None, "x"), embedder.probe(frames().images)):
        with pytest.raises(ModelError):
            await call


@pytest.mark.parametrize("answer", [[], [np.nan], [0.2, 0.8]])
async def test_only_one_finite_number_is_a_score(reference, answer):
    with pytest.raises(ModelError):
        await like(reference["reranker"], Scripted(answer)).score("x", None, [clip()])


async def test_only_a_transient_failure_is_retried(reference):
    passing = Scripted(TransientModelError("busy"), TransientModelError("busy"), [0.25])
    assert await like(reference["reranker"], passing).score("x", None, [clip()]) == [0.25]
    with pytest.raises(ModelError, match="dead"):
        await like(reference["reranker"], Scripted(ModelError("dead"), [0.25])).score("x", None, [clip()])


async def test_one_failed_pair_cancels_the_rest_of_its_page(reference):
    runner = Scripted("hang", "hang", ModelError("dead"))
    with pytest.raises(ModelError):
        await like(reference["reranker"], runner).score("x", None, [clip(1), clip(2), clip(3)])
    await eventually(lambda: runner.cancelled == 2)


async def test_a_clip_is_prepared_once_for_each_view_even_if_a_caller_gives_up(reference):
    loader, runner = Noise(), Scripted([0.5])
    reranker = like(reference["reranker"], runner, loader)
    calls = [asyncio.create_task(reranker.score(text, None, [clip(1), clip(1, timestamps=True)])) for text in "abc"]
    await eventually(lambda: loader.reads)
    calls[0].cancel()
    await asyncio.gather(*calls[1:])
    await reranker.score("d", clip(1), [clip(1)])
    assert list(loader.reads.values()) == [1, 1]
    assert len({visual.id for prompt in runner.prompts for _, visual in prompt.visuals}) == 2


@pytest.mark.parametrize(("room", "reads"), [(0.5, 6), (2, 4), (3, 3)])
async def test_prepared_clips_are_bounded_in_bytes(reference, room, reads):
    loader, size = Noise(), int(room * frames().images.nbytes)
    reranker = like(reference["reranker"], Scripted([0.5]), loader, qwen={"cache_bytes": size})
    for seed in (1, 2, 1, 3, 1, 2):
        await reranker.score("x", None, [clip(seed)])
    assert loader.reads.total() == reranker.clips.cache.misses == 6 - reranker.clips.cache.hits == reads


@pytest.mark.parametrize("timestamps", [False, True])
async def test_the_timestamps_note_follows_the_view(reference, timestamps):
    tokenizer = reference["generator"].inputs.processor.tokenizer
    runner, footage = Scripted(tokenizer.encode("hm</think>yes")), clip(timestamps=timestamps)
    generator = like(reference["generator"], runner)
    assert [await generator.describe(footage, "x"), await generator.verify(footage, "x", footage)] == ["yes", "yes"]
    assert [Prompts().timestamps_note in tokenizer.decode(p.tokens) for p in runner.prompts] == [timestamps] * 2


async def test_a_seed_repeats_a_sampled_reply(reference):
    async def reply(seed):
        model = reference["generator"]
        return await like(model, model.runner, qwen={"generation": {"seed": seed}}).describe(clip(), "x")

    assert await reply(1) == await reply(1) != await reply(2)


async def test_transformers_stops_a_cancelled_generation_and_reports_a_stall():
    endless = {"generation": {"thinking_budget": 29_000, "max_tokens": 30_000}}
    generator = await qwen.load_generator(settings_for(qwen=endless, retries={"call_seconds": 1e-9}), Noise())
    runner, prompt = generator.runner, generator.inputs.for_query(None, "x")
    await generator.check_health()
    call = asyncio.create_task(runner.generate(prompt, settings_for(qwen=endless).qwen.generation))
    with pytest.raises(ModelError, match="no progress"):
        async with asyncio.timeout(60):
            while True:
                await generator.check_health()
                await asyncio.sleep(0.01)
    call.cancel()
    assert len(await asyncio.wait_for(runner.generate(prompt, settings_for().qwen.generation), 30)) == 16
    await generator.close()
    with pytest.raises(ModelError, match="closed"):
        await generator.check_health()
