"""Scores from a server: Qwen's reranker on vLLM, or a chat model as a judge."""

from collections.abc import Sequence

from cascade.common.tasks import together
from cascade.errors import ModelError
from cascade.footage import Footage
from cascade.models.chat import chats, judging
from cascade.models.chat.chats import Reply
from cascade.models.servers.connection import Json, Refusal
from cascade.models.servers.messages import Clip, for_vllm, messages, plain
from cascade.models.servers.served import Served
from cascade.search.replies import read_scores

_BRIEF_TOKENS = 16
# Greedy, and without thinking: Ollama and vLLM read the first switch, llama.cpp and SGLang the second.
_AT_ONCE = {"temperature": 0, "reasoning_effort": "none", "chat_template_kwargs": {"enable_thinking": False}}
# Five is the most that every server gives.
_PROBABILITIES = {"logprobs": True, "top_logprobs": 5}


class ServedReranker(Served):
    role = "reranker"
    states_scores = False
    """Whether the chat server gives no probabilities, so that the model is asked to state a score instead."""
    _thinks = False

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        clips = await together(map(self._clip, [*candidates, source] if source else candidates))
        grounding = clips.pop() if source else None
        score = self._classified if await self.on_vllm() else self._judged
        return read_scores(await together(score(plain(text), grounding, clip) for clip in clips), len(candidates))

    async def classify(self, text: str, source: Clip | None, candidate: Clip) -> Json:
        # /v1/score and /v1/rerank would lose the frames' times.
        return await self.connection.post("classify", for_vllm(chats.for_score(self.prompts, text, source, candidate)))

    async def _classified(self, text: str, source: Clip | None, candidate: Clip) -> float:
        answer = await self.classify(text, source, candidate)
        with self.connection.reading("one score: start it with the line that `covrage doctor` prints"):
            (score,) = answer["data"][0]["probs"]
            return float(score)

    async def _judged(self, text: str, source: Clip | None, candidate: Clip) -> float:
        if not self.states_scores:
            reply = await self._ask(judging.question(text, source, candidate, judging.YES_OR_NO), _PROBABILITIES)
            if judging.has_probabilities(reply):
                with self.connection.reading("log-probabilities that can be read"):
                    return self._found(judging.probability_of_yes(reply), "yes or no", reply)
            self.states_scores = True
        chat = judging.question(text, source, candidate, judging.A_SCORE)
        reply = await self._ask(chat, {})
        if reply.cut and not self._thinks and judging.stated_score(reply.text, cut=True) is None:
            # Some models give their reasons first.
            reply = await self._ask(chat, {}, at_length=True)
        return self._found(judging.stated_score(reply.text, cut=reply.cut), "one score from 0 to 100", reply)

    async def _ask(self, chat: chats.Chat[Clip], options: Json, *, at_length: bool = False) -> Reply:
        at_length = at_length or self._thinks
        most = self._settings.qwen.generation.max_tokens if at_length else _BRIEF_TOKENS
        reply = await self.chatting.ask({"messages": messages(chat)}, {**_AT_ONCE, **options, "max_tokens": most})
        if not reply.cut or reply.text.strip():
            return reply
        if at_length:
            raise ModelError("the reranker stopped before it finished thinking")
        # Some models think whatever they are told.
        self._thinks = True
        return await self._ask(chat, options)

    def _found(self, score: float | None, wanted: str, reply: Reply) -> float:
        if score is None:
            raise ModelError(f"the reranker was asked for {wanted}, and said {self.connection.quote(reply.text)!r}")
        return score

    async def _is_qwen(self, cards: list[Json]) -> bool:
        """Asks GET /classify. vLLM has that route only for a model that classifies, and then answers 405."""
        try:
            await self.connection.get("classify")
        except Refusal as refusal:
            return refusal.status == 405
        return False
