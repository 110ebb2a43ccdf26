"""One turn with a chat model. Servers differ in the fields that they take, and in where they put the thinking."""

import re

from cascade.models.chat.chats import Reply
from cascade.models.servers.connection import Connection, Json, Refusal

_BAD_REQUEST = (400, 422)


class ChatClient:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._refused: set[str] = set()

    async def ask(self, body: Json, optional: Json | None = None) -> Reply:
        """Sends a chat request. An `optional` field that the server refuses by name is dropped, also in later calls."""
        optional, refused = optional or {}, set(self._refused)
        while True:
            sent = {name: value for name, value in optional.items() if name not in refused}
            if "max_tokens" in refused & optional.keys():
                sent["max_completion_tokens"] = optional["max_tokens"]
            if "logprobs" not in sent:
                sent.pop("top_logprobs", None)
            try:
                answer = await self._connection.post("chat/completions", {**body, **sent})
            except Refusal as refusal:
                named = {name for name in sent.keys() & optional.keys() if _names(refusal.said, name)}
                if refusal.status not in _BAD_REQUEST or not named:
                    raise
                refused |= named
            else:
                self._refused |= refused
                return self._read(answer)

    def _read(self, answer: Json) -> Reply:
        with self._connection.reading("a message"):
            choice = answer["choices"][0]
            message = choice["message"]
            content = message.get("content") or ""
            if isinstance(content, list):
                content = "".join(part["text"] for part in content if part["type"] == "text")
            # A server without a reasoning parser leaves the thinking in the text.
            thinking, _, text = content.rpartition("</think>")
            if text.lstrip().startswith("<think>"):
                thinking, text = content, ""
            thinking = str(message.get("reasoning") or message.get("reasoning_content") or thinking)
            tokens = list((choice.get("logprobs") or {}).get("content") or [])
            return Reply(text, thinking, choice.get("finish_reason") == "length", tokens, answer)


def _names(said: str, field: str) -> bool:
    if field == "max_tokens":
        # A prompt that is too long is also refused with this name, and must stay an error.
        return "max_completion_tokens" in said and "support" in said
    return bool(re.search(rf"\b{field}\b", said, re.IGNORECASE))
