"""One turn with a chat model. Servers differ in the fields that they take, and in where they put the thinking."""

import re

from cascade.errors import ModelError
from cascade.models.chat.chats import Reply
from cascade.models.servers import ollama
from cascade.models.servers.connection import Connection, Json, Refusal

# How servers speak of a field, besides by its name.
_ALIASES = {
    "logprobs": r"log[ -]?prob(s|abilit(y|ies))?",
    "reasoning_effort": "reasoning|thinking",
    "chat_template_kwargs": "enable_thinking",
}
# OpenAI answers with this error, and no text, when a model's thinking takes all the tokens.
_OUT_OF_TOKENS = re.compile(r"output limit was reached", re.IGNORECASE)


class ChatClient:
    def __init__(self, connection: Connection) -> None:
        self.on_ollama = False
        self._connection = connection
        self._refused: set[str] = set()
        self._opens_thinking = False
        """Whether the model's template opens the thinking, and the server leaves it in the text."""

    async def ask(self, body: Json, optional: Json | None = None) -> Reply:
        """Sends a chat request. An `optional` field that the server's refusal names is dropped, also in later calls."""
        optional, refused = optional or {}, set(self._refused)
        while True:
            sent = {name: value for name, value in optional.items() if name not in refused}
            if "max_tokens" in refused & optional.keys():
                sent["max_completion_tokens"] = optional["max_tokens"]
            if "logprobs" not in sent:
                sent.pop("top_logprobs", None)
            try:
                reply = await self._send({**body, **sent})
            except Refusal as refusal:
                named = {name for name in sent.keys() & optional.keys() if _names(refusal.said, name)}
                if not named:
                    raise
                refused |= named
            else:
                self._refused |= refused
                return reply

    async def _send(self, body: Json) -> Reply:
        try:
            if self.on_ollama:
                return self._read(await self._connection.post(ollama.ROUTE, body, translate=ollama.request))
            return self._read(await self._connection.post("chat/completions", body))
        except Refusal as refusal:
            if _OUT_OF_TOKENS.search(refusal.said):
                return Reply("", "", True, [], {})
            if self.on_ollama and "context" in refusal.said:
                raise ModelError(f"{refusal}; {ollama.CONTEXT_ADVICE}") from None
            raise

    def _read(self, answer: Json) -> Reply:
        with self._connection.reading("a message"):
            answer = ollama.completion(answer) if self.on_ollama else answer
            choice = answer["choices"][0]
            message, cut = choice["message"], choice.get("finish_reason") == "length"
            content = message.get("content") or ""
            if isinstance(content, list):
                content = "".join(part["text"] for part in content if part["type"] == "text")
            # A server without a reasoning parser leaves the thinking in the text.
            thinking, closed, text = content.rpartition("</think>")
            self._opens_thinking |= bool(closed) and "<think>" not in thinking
            if text.lstrip().startswith("<think>") or (cut and self._opens_thinking and not closed):
                thinking, text = content, ""
            thinking = str(message.get("reasoning") or message.get("reasoning_content") or thinking)
            return Reply(text, thinking, cut, list((choice.get("logprobs") or {}).get("content") or []), answer)


def _names(said: str, field: str) -> bool:
    if field == "max_tokens":
        # A prompt that is too long is also refused with this name, and must stay an error.
        return "max_completion_tokens" in said and "support" in said
    return bool(re.search(rf"\b({field}|{_ALIASES.get(field, field)})\b", said, re.IGNORECASE))
