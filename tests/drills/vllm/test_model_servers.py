"""The three roles on real vLLM servers, with tiny checkpoints."""

import json
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any

import numpy as np
import pytest

from cascade.common.tasks import together
from cascade.doctor import examine
from cascade.engine import Engine
from cascade.models import loader_of
from cascade.models.chat import chats
from cascade.models.servers.messages import plain
from cascade.queries import Query
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES, ROLES, Role
from tests.drills.harness.run import Run
from tests.qwen.helpers import CONTROL, SHAPES, Noise, clip, frames
from tests.service.clips import write_clip
from tests.support.tiny_qwen import ENVIRONMENT, checkpoint, tiny_settings
from tests.support.vllm_server import served

pytestmark = pytest.mark.drill

_ROUNDING = 1e-5


@dataclass
class Servers:
    run: Run
    remote: dict[str, dict[str, Any]]

    def settings(self, backend: str = "transformers", **given: Any) -> Settings:
        greedy = {"generation": {"temperature": 0}}
        return Settings(**tiny_settings(backend, data_dir=self.run.folder / "data", qwen=greedy, **given))

    def with_fields(self, role: Role, **fields: Any) -> Settings:
        return self.settings(remote={role: {**self.remote[role], **fields}})


@pytest.fixture
async def servers(run: Run) -> AsyncIterator[Servers]:
    os.environ.update(ENVIRONMENT, VLLM_NO_USAGE_STATS="1", VLLM_HOST_IP="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
    async with AsyncExitStack() as running:
        # The engine in this process starts Python's resource tracker, which would count as left behind.
        running.callback(resource_tracker._resource_tracker._stop)  # type: ignore[attr-defined]
        started = await together(running.enter_async_context(served(role, run.folder)) for role in ROLES)
        yield Servers(run, dict(zip(ROLES, started, strict=True)))


async def test_model_servers(servers: Servers) -> None:
    """vLLM's servers answer as the models in this process do, and the doctor finds those that would not."""
    for part in (_doctor, _search, _as_a_chat_server, _vectors, _scores, _tokens):
        await part(servers)


@asynccontextmanager
async def _both(servers: Servers, role: Role, backend: str, **fields: Any) -> AsyncIterator[list[Any]]:
    async with AsyncExitStack() as loaded:
        models = []
        for settings in (servers.with_fields(role, **fields), servers.settings(backend)):
            models.append(await loader_of(role, settings)(settings, Noise()))
            loaded.push_async_callback(models[-1].close)
        yield models


async def _vectors(servers: Servers) -> None:
    async def answers(model: Any) -> Any:
        clips = [clip(seed, *shape) for seed, shape in enumerate([*SHAPES, (64, 32, 40)])]
        queries = [(clip(), "at night"), (clip(), None), (None, "a cat")]
        vectors = [(await model.embed_clip(each)).vector for each in clips]
        vectors += [await model.embed_query(*query) for query in queries]
        return np.stack([*vectors, *await model.probe(frames().images)])

    async with _both(servers, "embedder", "transformers") as models:
        theirs, ours = [await answers(model) for model in models]
    _compare(servers.run, f"{len(ours)} vectors", np.abs(theirs - ours).max())


async def _scores(servers: Servers) -> None:
    shapes = [clip(seed, *shape) for seed, shape in enumerate(SHAPES)]
    async with _both(servers, "reranker", "transformers") as models:
        by_text = [await model.score("a cat", None, shapes) for model in models]
        grounded = [await model.score("at night", clip(), [clip(1), clip(2)]) for model in models]
        uneven = [await model.score("at night", clip(count=3), [clip(1, count=6)]) for model in models]
    _compare(servers.run, f"{len(shapes)} scores by text", np.ptp(by_text, axis=0).max())
    _compare(servers.run, "2 scores with a source that has the same times", np.ptp(grounded, axis=0).max())
    servers.run.note(f"a score with a source of another length, which cannot be equal, differs by {np.ptp(uneven):.2g}")


async def _tokens(servers: Servers) -> None:
    generation = servers.settings().qwen.generation
    async with _both(servers, "generator", "vllm", extra_body={"return_token_ids": True}) as (remote, local):
        sent = [await remote.encode(frames(seed)) for seed in (0, 1)]
        kept = [local.inputs.video(str(seed), frames(seed)) for seed in (0, 1)]
        for name, count in (("description", 1), ("verdict", 2)):
            chat = getattr(chats, f"for_{name}")(remote.prompts, sent[0], "at night", *sent[1:count], True)
            prompt = getattr(local.inputs, f"for_{name}")(kept[0], "at night", *kept[1:count], True)
            reply, tokens = await remote.generate(chat, generation), await local.runner.generate(prompt, generation)
            same = reply.whole["prompt_token_ids"] == prompt.tokens and reply.whole["choices"][0]["token_ids"] == tokens
            servers.run.require(same and reply.text == local.inputs.answer(tokens), f"the {name}'s tokens differ")
            servers.run.note(f"{name}: {len(prompt.tokens)} prompt tokens and {len(tokens)} greedy ones, equal: {same}")
        control = {local.inputs.token(name) for name in ("<|im_end|>", "<|video_pad|>", "</think>", "<|endoftext|>")}
        counts = []
        for edit in ("at night", CONTROL):
            reply = await remote.generate(
                chats.for_description(remote.prompts, sent[0], plain(edit), False), generation
            )
            counts.append(sum(token in control for token in reply.whole["prompt_token_ids"]))
        servers.run.require(counts[0] == counts[1], "an edit became control tokens")


async def _doctor(servers: Servers) -> None:
    # A null takes the field out of each request, as a proxy that knows only OpenAI's fields does.
    cases: list[tuple[Role, dict[str, Any], str]] = [
        *((role, {}, "") for role in ROLES),
        ("embedder", {"extra_body": {"mm_processor_kwargs": None}}, "frames are not resized"),
        ("embedder", {"extra_body": {"add_special_tokens": False}}, "pooled token"),
        ("reranker", {"extra_body": {"media_io_kwargs": None}}, "frames are all kept"),
        ("generator", {"extra_body": {"thinking_token_budget": None}}, "keeps the thinking budget"),
        ("generator", {"key": "another"}, "server answers"),
        ("embedder", {"model": "another"}, "server answers"),
    ]
    for role, fields, fault in cases:
        checks = await examine(servers.with_fields(role, **fields), [role])
        # Random weights cannot pass the check that a text finds its matching clip.
        failed = {check.name: check.detail for check in checks if not check.passed and "matching" not in check.name}
        servers.run.require(f"{role} {fault}" in failed if fault else not failed, f"{role} with {fields}: {failed}")
        servers.run.require(fault or any("Qwen on vLLM" in it.detail for it in checks), f"{role} was taken for chat")
        servers.run.note(f"doctor, {role} with {fields}: {failed or 'all pass'}")


async def _search(servers: Servers) -> None:
    gates = {"rerank": "always", "describe": "always", "verify": "always"}
    async with Engine.open(servers.settings(remote=servers.remote, gates=gates)) as engine:
        for colour in ("red", "green", "blue"):
            await engine.add(write_clip(servers.run.folder, colour, "white"), colour)
        trace = (await engine.search(Query(edit="make it blue", video_id="red"))).trace
    servers.run.require(all(trace.calls.values()) and not trace.degraded, f"a search: {trace.degraded}")
    servers.run.note(f"a search made these calls: {trace.calls}")


async def _as_a_chat_server(servers: Servers) -> None:
    """Uses the generator's server as a plain chat server. A logit bias makes its random weights say yes."""
    chat = {**servers.remote["generator"], "api": "chat"}
    yes = json.loads((checkpoint("generator") / "vocab.json").read_text())["yes"]
    judge = {**servers.remote["generator"], "extra_body": {"logit_bias": {str(yes): 100}, "max_tokens": 1}}
    settings = servers.settings(remote={"generator": chat, "reranker": judge}, frames=PROFILES["lite"].frames)
    checks = [check for check in await examine(settings, ["reranker", "generator"]) if "matching" not in check.name]
    for check in checks:
        servers.run.require(check.passed, f"as a chat server, {check.name}: {check.detail}")
        servers.run.note(f"as a chat server, {check.name}: {check.detail}")


def _compare(run: Run, what: str, gap: float) -> None:
    run.require(gap < _ROUNDING, f"{what} differ by {gap:.2g}")
    run.note(f"{what} differ by at most {gap:.2g}")
