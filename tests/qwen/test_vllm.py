"""Three real engines in one process, against transformers. The last tests end them."""

import asyncio
import ipaddress
import itertools
import multiprocessing
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from cascade.doctor import examine
from cascade.errors import LimitError, ModelError, TransientModelError
from cascade.models import qwen
from cascade.models.qwen import loading, vllm_engine  # noqa: F401  (it must have the real lock before that is replaced)
from cascade.models.qwen.checks.inputs import by_the_checkpoint
from cascade.settings.profiles import ROLES
from cascade.settings.qwen import Generation
from tests.qwen.helpers import CONTROL, SHAPES, Noise, clip, copy_of, edit_weights, frames, settings_for
from tests.support.waiting import eventually

ENDLESS = Generation(thinking_budget=15_000, max_tokens=16_000)
PATIENCE = 120


class LoopWatch:
    """Holds each slow step of a start until the event loop has answered, which it cannot if it waits for that step."""

    def __init__(self):
        self.loop, self.answers = asyncio.get_running_loop(), []
        self.started = set(multiprocessing.active_children())

    def ask(self):
        answered = threading.Event()
        self.loop.call_soon_threadsafe(answered.set)
        self.answers.append(answered.wait(PATIENCE))

    # The object also stands in for the lock that is taken to read the checkpoint and to import vLLM.
    __enter__ = ask

    def __exit__(self, *_):
        pass

    def hold_the_engine(self, over):
        while not (new := set(multiprocessing.active_children()) - self.started):
            if over.wait(0.05):
                return
        engine = psutil.Process(new.pop().pid)
        engine.suspend()
        self.ask()
        engine.resume()


async def watched_start(role, settings):
    watch, over = LoopWatch(), threading.Event()
    threading.Thread(target=watch.hold_the_engine, args=[over], daemon=True).start()
    with pytest.MonkeyPatch.context() as patch, ExitStack() as ending:
        patch.setattr(loading, "ONE_AT_A_TIME", watch)
        ending.callback(over.set)
        return await getattr(qwen, f"load_{role}")(settings, Noise()), watch.answers


@pytest.fixture(scope="module")
async def engines():
    settings = settings_for("vllm", qwen={"generation": {"temperature": 0}})
    models = {}
    try:
        for role in ROLES:
            models[role], answers = await watched_start(role, settings)
            assert answers == [True] * 3, "the start held up the event loop"
        yield models
    finally:
        for model in models.values():
            await model.close()


def process_of(model):
    return psutil.Process(model.runner.engine.engine_core.resources.engine_manager.processes[0].pid)


def unfinished(model):
    return model.runner.engine.get_num_unfinished_requests()


@pytest.mark.parametrize("role", ROLES)
async def test_vllms_own_preprocessing_gives_our_token_ids(engines, reference, role):
    made, inputs = frames(1, count=5), reference[role].inputs
    video = inputs.video("k", made)
    prompt = {
        "embedder": inputs.for_query(video, "at night"),
        "reranker": inputs.for_score("at night", video, video),
        "generator": inputs.for_verdict(video, "at night", video, True),
    }[role]
    decode = inputs.processor.tokenizer.decode
    text = decode(prompt.tokens).replace(decode(list(video.tokens)), "<|video_pad|>").removesuffix("<|endoftext|>")
    times = {"fps": 1, "frames_indices": list(made.times), "total_num_frames": 5, "do_sample_frames": False}
    raw = {"prompt": text, "multi_modal_data": {"video": [(made.images, times)] * len(prompt.visuals)}}
    (theirs,) = await engines[role].runner.engine.renderer.render_cmpl_async([raw])
    assert theirs["prompt_token_ids"] == prompt.tokens
    assert [(place.offset, place.is_embed.tolist()) for place in theirs["mm_placeholders"]["video"]] == [
        (offset, visual.is_visual.tolist()) for offset, visual in prompt.visuals
    ]


async def test_embeddings_agree(engines, reference):
    async def vectors(embedder):
        clips = await asyncio.gather(*(embedder.embed_clip(clip(3, *shape)) for shape in SHAPES))
        queries = [(clip(1), "at night"), (clip(1), CONTROL), (clip(1), None), (clip(1, timestamps=True), None)]
        asked = await asyncio.gather(*itertools.starmap(embedder.embed_query, [*queries, (None, "a dog")]))
        return np.array([*(c.vector for c in clips), *asked, *await embedder.probe(frames(2, 256, 144, 3).images)])

    ours, theirs = await vectors(engines["embedder"]), await vectors(reference["embedder"])
    cosines = ours @ theirs.T
    assert cosines.diagonal().min() >= 0.9999
    assert cosines[~np.eye(len(ours), dtype=bool)].max() < 0.9999, "the inputs must be told apart at this tolerance"
    assert await engines["embedder"].space() == await reference["embedder"].space()


@pytest.mark.parametrize(("text", "source"), [("a dog", None), (CONTROL, None), ("at night", clip(9))])
async def test_scores_agree(engines, reference, text, source):
    candidates = [clip(seed, *shape) for seed, shape in enumerate(SHAPES)]
    expected = await reference["reranker"].score(text, source, candidates)
    assert np.ptp(expected) > 0.05
    assert await engines["reranker"].score(text, source, candidates) == pytest.approx(expected, abs=1e-4)


async def test_grounded_candidates_share_the_sources_prefix(engines):
    from vllm import PoolingParams

    from cascade.models.qwen.on_vllm import _rendered

    reranker = engines["reranker"]
    source = clip(20, 256, 128, 15)
    await reranker.score("at night", source, [clip(21)])
    prompt = reranker.inputs.for_score("at night", await reranker.clips.get(source), await reranker.clips.get(clip(22)))
    (output,) = [o async for o in reranker.runner.engine.encode(_rendered(prompt), PoolingParams(task="classify"), "r")]
    block = reranker.runner.engine.vllm_config.cache_config.block_size
    assert output.num_cached_tokens > prompt.visuals[1][0] - block


async def test_a_clip_that_left_the_device_is_scored_from_host_memory(engines, reference):
    """Other pixels under the same id show that the tower did not run again."""
    reranker, expected = engines["reranker"], await reference["reranker"].score("a cat", None, [clip(40), clip(41)])
    assert abs(expected[0] - expected[1]) > 1e-3
    await reranker.score("a dog", None, [clip(40)])
    await reranker.runner.engine.reset_encoder_cache()
    impostor = reranker.inputs.video(clip(40).cache_key, frames(41))
    (score,) = await reranker.runner.pool(reranker.inputs.for_score("a cat", None, impostor))
    assert score == pytest.approx(expected[0], abs=1e-4)


async def test_greedy_tokens_are_equal(engines, reference):
    """vLLM runs this model only in bfloat16, where rounding decides a near-tie, so the comparison stops there."""
    import torch
    from transformers import AutoModelForImageTextToText

    inputs, greedy = reference["generator"].inputs, Generation(temperature=0, thinking_budget=10, max_tokens=11)
    plain = AutoModelForImageTextToText.from_pretrained(inputs.folder, dtype="float32")
    compared = []
    # A random model mostly follows its last token, so each reply is begun with another letter.
    for seed, letter in enumerate("abcdefgh"):
        source, candidate = frames(seed, count=3), frames(seed + 10, 64, 96, 2)
        user = ["Source video: ", source, "\nEdit: x\nCandidate video: ", candidate]
        batch = by_the_checkpoint(inputs, inputs.prompts.verify, user)
        for name, value in {"input_ids": inputs.token(letter), "attention_mask": 1, "mm_token_type_ids": 0}.items():
            batch[name] = torch.nn.functional.pad(batch[name], (0, 1), value=value)
        steps = plain.generate(**batch, max_new_tokens=6, output_logits=True, return_dict_in_generate=True).logits
        clear = itertools.takewhile(lambda step: -step[0].topk(2).values.diff() > 0.1, steps)
        expected = [int(step.argmax()) for step in clear]

        clips = inputs.video(f"source {seed}", source), inputs.video(f"candidate {seed}", candidate)
        prompt = inputs.for_verdict(clips[0], "x", clips[1], timestamps=False)
        prompt.tokens.append(inputs.token(letter))
        for models in (engines, reference):
            assert (await models["generator"].runner.generate(prompt, greedy))[: len(expected)] == expected
        compared += expected
    assert len(compared) >= 12 and len(set(compared)) >= 5


@pytest.mark.parametrize("budget", [2, 30])
async def test_the_thinking_budget_is_enforced(engines, reference, budget):
    inputs = reference["generator"].inputs
    prompt = inputs.for_description(inputs.video("a", frames(1, count=3)), "x", False)
    for models in (engines, reference):
        generation = Generation(thinking_budget=budget, max_tokens=budget + 4, seed=1)
        tokens = await models["generator"].runner.generate(prompt, generation)
        assert (tokens.index(inputs.token("</think>")), len(tokens)) == (budget - 1, budget + 4)


@pytest.mark.parametrize("turns", [1, 3, 10, None])
async def test_a_cancelled_score_is_followed_by_the_right_one(engines, reference, turns):
    """The call is cancelled after `turns` turns of the event loop, or for None, once the engine has it."""
    reranker, page = engines["reranker"], [clip(100 + (turns or 0) * 10 + n, 256, 128, 6) for n in range(3)]
    call = asyncio.create_task(reranker.score("a dog", None, page))
    for _ in range(turns or 0):
        await asyncio.sleep(0)
    while turns is None and not unfinished(reranker):
        await asyncio.sleep(0)
    assert call.cancel()
    await asyncio.wait([call])
    await eventually(lambda: not unfinished(reranker))
    expected = await reference["reranker"].score("a dog", None, page)
    assert await reranker.score("a dog", None, page) == pytest.approx(expected, abs=1e-4)


async def test_requests_are_batched_and_cancelling_one_aborts_it(engines):
    generator = engines["generator"]
    prompt = generator.inputs.for_description(await generator.clips.get(clip(30)), "x", False)
    long_call = asyncio.create_task(generator.runner.generate(prompt, ENDLESS))
    await eventually(lambda: unfinished(generator))
    assert len(await generator.describe(clip(30), "x")) == 8
    await generator.check_health()
    assert long_call.cancel()
    await asyncio.wait([long_call])
    assert not unfinished(generator)
    assert len(await generator.describe(clip(30), "x")) == 8


async def test_a_request_that_the_engine_drops_is_no_answer(engines):
    generator = engines["generator"]
    call = asyncio.create_task(generator.runner.generate(generator.inputs.for_query(None, "x"), ENDLESS))
    await eventually(lambda: unfinished(generator))
    await generator.runner.engine.abort(list(generator.runner.engine.output_processor.external_req_ids))
    with pytest.raises(TransientModelError, match="dropped"):
        await call


async def test_too_long_an_input_is_refused_not_cut(engines):
    with pytest.raises(LimitError, match="there is room for"):
        await engines["embedder"].embed_query(None, "x" * 30_000)


def test_sockets_stay_on_loopback_and_usage_statistics_are_off(engines):
    for process in map(process_of, engines.values()):
        for connection in process.net_connections("inet"):
            assert ipaddress.ip_address(connection.laddr.ip).is_loopback
    from vllm.usage.usage_lib import is_usage_stats_enabled

    assert not is_usage_stats_enabled()


class Borrowed:
    """A running engine that the doctor may use but not close."""

    def __init__(self, runner):
        self.pool, self.generate = runner.pool, runner.generate

    async def close(self):
        pass


async def agreement(engines, **models):
    def lend(model):
        async def load(settings, loader):
            inputs = await qwen.load_inputs(settings, model.inputs.role)
            return type(model)(settings, loader, inputs, Borrowed(model.runner))

        return load

    settings = settings_for("vllm", qwen={role: {"model": folder} for role, folder in models.items()})
    family = SimpleNamespace(**{f"load_{role}": lend(model) for role, model in engines.items()})
    checks = [check for check in await examine(settings, models=family) if "matching clip" not in check.name]
    assert sum("agrees with transformers" in check.name for check in checks) == 3
    return [check.name for check in checks if not check.passed]


async def test_the_doctor_sees_when_vllm_does_not_run_the_checkpoints_weights(engines, tmp_path):
    assert await agreement(engines) == []

    def negate(weights):
        weights["model.language_model.layers.1.mlp.down_proj.weight"].neg_()

    changed = {role: edit_weights(copy_of(role, tmp_path), negate) for role in ROLES}
    assert await agreement(engines, **changed) == [f"{role} agrees with transformers" for role in ROLES]


async def test_a_hung_engine_fails_its_health_check_and_can_still_be_closed(engines):
    embedder, process = engines["embedder"], process_of(engines["embedder"])
    await embedder.check_health()
    process.suspend()
    await eventually(lambda: process.status() == psutil.STATUS_STOPPED)
    embedder.runner._health_seconds = 0.5
    with pytest.raises(ModelError, match="has not answered"):
        await embedder.check_health()
    await embedder.close()
    assert not process.is_running()


async def test_a_dead_engine_fails_its_calls_and_its_health_check(engines):
    generator = engines["generator"]
    call = asyncio.create_task(generator.runner.generate(generator.inputs.for_query(None, "x"), ENDLESS))
    await eventually(lambda: unfinished(generator))
    process_of(generator).kill()
    for failing in (call, generator.check_health(), generator.describe(clip(), "x")):
        with pytest.raises(ModelError, match="must be restarted"):
            await failing
