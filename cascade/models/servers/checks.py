"""Checks a role on a model server. The prompt's token count shows whether the server resized or dropped frames."""

import time
from typing import Any

import numpy as np

from cascade.footage import Frames, View
from cascade.models.chat import chats
from cascade.models.chat.chats import Chat
from cascade.models.checking import Checks, meaning
from cascade.models.checking.report import Check, Report
from cascade.models.checking.samples import Samples, pan
from cascade.models.servers.commands import serve_line
from cascade.models.servers.connection import Json
from cascade.models.servers.embedder import ServedEmbedder
from cascade.models.servers.generator import ServedGenerator
from cascade.models.servers.messages import CELL, FRAMES_PER_STEP, Clip, for_vllm, messages
from cascade.models.servers.reranker import ServedReranker
from cascade.models.servers.served import Served
from cascade.search.replies import read_verdict
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import Role
from cascade.settings.qwen import Generation

# vLLM keeps 32 frames unless it is told otherwise.
_MANY_FRAMES = 34
_BUDGET, _ANSWER_TOKENS = 16, 200
# This estimates the thinking's tokens where a server does not count them. No tokenizer averages more on prose.
_CHARACTERS_A_TOKEN = 8
_AS_PRINTED = "Start vLLM with the line above, and let no proxy or extra_body take fields out of the requests."


class ServerChecks(Checks):
    runs_on = "as a client of its server"

    async def when_loaded(self, role: Role, model: Any) -> None:
        await _check(self.settings, model, self.samples, self.report)


async def _check(settings: Settings, model: Served, samples: Samples, report: Report) -> None:
    role, server, checking = model.role, model.connection.server, report.checking
    on_vllm = server.api != "chat"
    advice = f"Start the server at {server.url}, or mend remote.{role}."
    if role == "generator":
        advice += " For a vLLM server whose flags you cannot change, set its `api` to `chat`."
    with checking(f"{role} server answers", advice) as answers:
        on_vllm = await model.on_vllm()
        await _tokens(model, CELL, FRAMES_PER_STEP)
        kind = "Qwen on vLLM" if on_vllm else "a chat model on Ollama" if model.chatting.on_ollama else "a chat model"
        answers.detail = f"{server.model} at {server.url}, as {kind}"
    if on_vllm:
        with checking(f"{role} line for vLLM", "") as line:
            line.detail = serve_line(settings, role)
    if not answers.passed:
        return

    frames = settings.frames
    view = {"embedder": frames.embed, "reranker": frames.rerank, "generator": frames.verify}[role]
    await (_check_video if on_vllm else _check_pictures)(model, view, report)
    if isinstance(model, ServedEmbedder):
        with checking("embedder pooled token", "Serve the checkpoint with its own tokenizer.json.") as found:
            chat: Chat[Clip] = Chat("", ["a cat"])
            counts = [_counted(model, await model.embed(chat, add_special_tokens=add)) for add in (True, False)]
            found.expect(counts[0] - counts[1] == 1, f"the server appends {counts[0] - counts[1]} tokens, of 1")
    if isinstance(model, ServedReranker) and not on_vllm:
        with checking("reranker gives scores", "Choose a vision model that follows instructions.") as found:
            started = time.monotonic()
            await model.score("a cat", None, samples.footage(view)[:1])
            found.detail = "it states them" if model.states_scores else 'as the probability of "yes"'
            pool = settings.policy_named().max_pool
            found.detail += (
                f"; one took {time.monotonic() - started:.1f} s, and a pass has up to {pool} (gates.max_pool)"
            )
    if isinstance(model, ServedGenerator):
        await _check_generator(settings, model, samples, report)
    await meaning.check(settings, role, model, samples, report)


async def _check_video(model: Served, view: View, report: Report) -> None:
    async def growth(side: int, count: int, check: Check) -> None:
        found = await _tokens(model, side, count) - await _tokens(model, CELL, count)
        expected = -(-count // FRAMES_PER_STEP) * ((side // CELL) ** 2 - 1)
        larger = f"{count} frames take {found} more tokens at {side} pixels than at {CELL}"
        check.expect(found == expected, f"{larger}, where {expected} are expected")

    with report.checking(f"{model.role} frames are not resized", _AS_PRINTED) as check:
        for count in report.steps(check, (FRAMES_PER_STEP, view.budget)):
            await growth(chats.fitted(max(view.size, 2 * CELL), CELL), count, check)
    with report.checking(f"{model.role} frames are all kept", _AS_PRINTED) as check:
        await growth(2 * CELL, max(view.budget, _MANY_FRAMES), check)


async def _check_pictures(model: Served, view: View, report: Report) -> None:
    advice = (
        "Use a vision model with room for two clips: on Ollama, OLLAMA_CONTEXT_LENGTH=32768 or more; on llama.cpp, "
        "--mmproj and a larger --ctx-size."
    )
    with report.checking(f"{model.role} frames are all kept", advice) as check:
        count = max(2 * view.budget, 3)
        clips = [(view.size // 2, 1), (view.size, 1), (view.size, 2), (view.size, count)]
        half, one, two, every = [await _tokens(model, *clip) for clip in report.steps(check, clips)]
        check.expect(two > one, "a second picture adds no tokens")
        kept = round((every - one) / (two - one)) + 1
        check.expect(kept >= count, f"it counts the tokens of {kept} of {count} pictures, at {two - one} each")
        # Chat models all scale pictures in their own way, so resizing is reported but does not fail the check.
        if half == one:
            check.detail += f"; it resizes them, for {view.size // 2} pixels cost as much as {view.size}"


async def _check_thinking(settings: Settings, model: ServedGenerator, report: Report) -> None:
    advice = (
        "On vLLM, pass --reasoning-parser. Elsewhere, put the server's own switch in remote.generator.extra_body, "
        "such as `reasoning_effort: none` on Ollama, or use a model that does not think."
    )
    with report.checking("generator keeps the thinking budget", advice) as check:
        brief = {"thinking_budget": _BUDGET, "max_tokens": _BUDGET + _ANSWER_TOKENS}
        chat = await model.for_description(await model.encode(pan("chelsea", 256, 2)), "a dog instead", False)
        reply = await model.generate(chat, settings.qwen.generation.model_copy(update=brief))
        check.expect(reply.text.strip(), f"with a budget of {_BUDGET} tokens it thought on, and gave no answer")
        if reply.cut and not reply.thinking:
            unmarked = f"its reply ran past {brief['max_tokens']} tokens, and no end of any thinking was marked"
            # Qwen always thinks. Another model may only be wordy, and then its first sentences are used.
            check.expect(not await model.on_vllm(), unmarked)
            check.warning = True
            return
        counted = ((reply.whole.get("usage") or {}).get("completion_tokens_details") or {}).get("reasoning_tokens")
        thought = counted or len(reply.thinking) // _CHARACTERS_A_TOKEN
        about = "" if counted else "about "
        # Servers differ in whether they count the two tokens that enclose the thinking.
        check.expect(thought <= _BUDGET + 2, f"it thought for {about}{thought} of {_BUDGET} tokens")


async def _check_generator(settings: Settings, model: ServedGenerator, samples: Samples, report: Report) -> None:
    await _check_thinking(settings, model, report)
    with report.checking("generator prefers the matching clip", "Choose a stronger vision model.") as check:
        cat, coffee, rocket = samples.footage(settings.frames.verify)
        candidates = report.steps(check, (coffee, rocket))
        said = [read_verdict(await model.verify(cat, "a cup of coffee instead", clip)) for clip in candidates]
        check.expect(said == ["yes", "no"], f"{said[0]} for the matching clip and {said[1]} for a wrong one")

    if "reranker" not in profile_of(settings).roles:
        with report.checking("generator is reached", "Set remote.reranker too; the same server will do.") as check:
            check.expect(
                settings.policy_named().embed_description, "without a reranker, only gates.embed_description uses it"
            )


async def _tokens(model: Served, side: int, count: int) -> int:
    """Returns the token count of a prompt with a square clip. The frames differ, so that no server merges them."""
    shades = np.linspace(0, 255, count, dtype=np.uint8)[:, None, None, None]
    times = tuple(9 * number / count for number in range(count))
    clip = await model.encode(Frames(np.tile(shades, (1, side, side, 3)), times, 9))
    chat: Chat[Clip] = Chat("Name the colours.", [clip])
    if isinstance(model, ServedEmbedder):
        answer = await model.embed(chat)
    elif not await model.on_vllm():
        answer = await _whole_answer(model, chat)
    elif isinstance(model, ServedReranker):
        answer = await model.classify("grey", None, clip)
    else:
        answer = (await model.chatting.ask({**for_vllm(chat), "max_tokens": 1})).whole
    return _counted(model, answer)


async def _whole_answer(model: Served, chat: Chat[Clip]) -> Json:
    """Where a model's thinking does not fit, OpenAI gives no answer and so no count. It then gets more room."""
    body = {"messages": messages(chat)}
    brief = await model.chatting.ask(body, {"max_tokens": _BUDGET})
    return brief.whole or (await model.chatting.ask(body, {"max_tokens": Generation().max_tokens})).whole


def _counted(model: Served, answer: Json) -> int:
    with model.connection.reading("a count of the prompt's tokens, so its frames cannot be checked"):
        return int(answer["usage"]["prompt_tokens"])
