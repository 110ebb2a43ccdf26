"""Reranking, description and verification on real llama.cpp and Ollama servers.

The model is small and sees little, so these prove that each request is understood, not that a ranking improves.
"""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import pytest

from cascade.doctor import examine
from cascade.engine import Engine
from cascade.errors import ModelError
from cascade.models import loader_of
from cascade.models.chat import chats
from cascade.models.checking.samples import CAPTIONS, Samples, pan
from cascade.models.servers import ollama
from cascade.models.servers.messages import messages
from cascade.queries import Query
from cascade.settings import Settings
from tests.drills.chat_servers import running
from tests.drills.harness.run import Run
from tests.support.videos import write_video

pytestmark = pytest.mark.drill

_VIEW = {"selection": "even", "size": 256, "budget": 1}


async def test_llama_cpp(run: Run) -> None:
    """A search takes every stage through llama.cpp, and the doctor reads the server rightly."""
    async with running.llama_cpp(run.folder) as url:
        for part in (_search, _too_long, _doctor):
            await part(run, url)


async def test_ollama(run: Run) -> None:
    """The same through Ollama, which gets one user turn with each time beside its frame."""
    async with running.ollama(run.folder) as url:
        for part in (_search, _one_turn, _too_long, _doctor):
            await part(run, url)


def _settings(run: Run, url: str, **generation: Any) -> Settings:
    """The embedder only looks at colour, so that the drill needs no second model."""
    return Settings.model_validate(
        {
            "data_dir": run.folder / "data",
            "service": {"family": "tests.support.roles"},
            "remote": {key: {"url": url, "model": running.MODEL} for key in ("reranker", "generator")},
            "frames": dict.fromkeys(("embed", "rerank", "describe", "verify"), _VIEW),
            "gates": {"rerank": "always", "describe": "always", "verify": "always"},
            "qwen": {"generation": {"temperature": 0, "thinking_budget": 16, "max_tokens": 64, **generation}},
            "retries": {"count": 1},
        }
    )


@asynccontextmanager
async def _generator(settings: Settings) -> AsyncIterator[Any]:
    model = await loader_of("generator", settings)(settings, Samples())
    try:
        yield model
    finally:
        await model.close()


async def _search(run: Run, url: str) -> None:
    async with Engine.open(_settings(run, url)) as engine:
        for name in CAPTIONS:
            await engine.add(write_video(run.folder / f"{name}.mp4", list(pan(name, 256, 4).images)), name)
        result = await engine.search(Query(edit="a cup of coffee instead", video_id="chelsea"))
    trace, hits = result.trace, {hit.id: (hit.relevance, hit.verdict) for hit in result.results}
    run.note(f"a search took {trace.seconds['total']:.0f} s for {trace.calls}: {trace.description!r}, {hits}")
    run.require(all(trace.calls.values()) and not trace.degraded, f"a stage did not run: {trace.degraded}")
    run.require(trace.description, "there is no description")
    scores = {score for score, _ in hits.values()}
    run.require(len(scores) == 2 and all(0 < (score or 0) < 1 for score in scores), "the scores are no probabilities")
    verdicts = {verdict for _, verdict in hits.values() if verdict}
    run.require(verdicts and verdicts <= {"yes", "no"}, f"the verdicts are {verdicts}")

    settings = _settings(run, url, thinking_budget=2, max_tokens=3)
    async with _generator(settings) as model:
        text = await model.describe(Samples().footage(settings.frames.describe)[0], "at night")
    run.require(text.strip(), "a reply that was cut lost its text")
    run.note(f"a description that was cut after 3 tokens: {text!r}")


async def _one_turn(run: Run, url: str) -> None:
    async with _generator(_settings(run, url)) as model:
        clip = await model.encode(pan("chelsea", 256, 2))
        chat = chats.for_verdict(model.prompts, clip, "at night", clip, False)
        body = {"messages": messages(chat), "_debug_render_only": True}
        answer = await model.connection.post(ollama.ROUTE, body, translate=ollama.request)
    prompt = answer["_debug_info"]["rendered_template"]
    paired = all(f"At {0.2 * (frame % 2)} s:[img-{frame}]" in prompt for frame in range(4))
    run.require(prompt.count("User:") == 1 and paired, f"the prompt is {prompt!r}")


async def _too_long(run: Run, url: str) -> None:
    settings, said = _settings(run, url), "it was answered"
    async with _generator(settings) as model:
        try:
            await model.describe(Samples().footage(settings.frames.describe)[0], "at night " * running.CONTEXT_TOKENS)
        except ModelError as error:
            said = f"{type(error).__name__}: {error}"
    run.require("context" in said and "Transient" not in said, f"a prompt beyond the context: {said}")
    run.note(f"a prompt beyond the context: {said}")


async def _doctor(run: Run, url: str) -> None:
    started, steps = time.monotonic(), []
    checks = await examine(_settings(run, url), ["reranker", "generator"], on_progress=lambda *step: steps.append(step))
    for check in checks:
        # Whether this model is good enough is not in question.
        run.require(check.passed or "matching" in check.name, f"{check.name}: {check.detail}")
        run.note(f"{'FAIL' if not check.passed else 'WARN' if check.warning else 'ok'} {check.name}: {check.detail}")
    run.require(any("tell clips apart" in check.name for check in checks), "the reranker's scores were not judged")
    run.note(f"the doctor took {time.monotonic() - started:.0f} s, and reported its progress {len(steps)} times")
