"""What the roles on a server have in common."""

import asyncio
from contextlib import suppress
from typing import Literal

from cascade.common.caches import LoadingCache
from cascade.footage import Footage, FrameLoader, Frames
from cascade.models.chat.prompts import read_prompts
from cascade.models.servers import ollama
from cascade.models.servers.chatting import ChatClient
from cascade.models.servers.connection import Connection, Json, Refusal
from cascade.models.servers.messages import Clip
from cascade.settings import Settings
from cascade.settings.profiles import QWEN_NAMES, Role

_CACHE_BYTES = 128 << 20


class Served:
    role: Role

    def __init__(self, settings: Settings, loader: FrameLoader) -> None:
        self.connection = Connection(settings, self.role)
        self.chatting = ChatClient(self.connection)
        self.prompts = read_prompts(settings.qwen.prompts)
        self.caches: dict[str, LoadingCache[Clip]] = {"prepared": LoadingCache(_CACHE_BYTES, lambda clip: clip.size)}
        self._settings, self._loader = settings, loader
        self._api = "vllm" if self.role == "embedder" else self.connection.server.api

    async def check_health(self) -> None:
        """Never fails: if the server is down its calls fail, and a new replica would not help."""

    async def close(self) -> None:
        await self.connection.close()

    async def on_vllm(self) -> bool:
        """Whether the server runs the role's Qwen model on vLLM. Otherwise it is used as a general chat model."""
        if self._api == "auto":
            self._api = await self._find_api()
        return self._api == "vllm"

    async def encode(self, frames: Frames) -> Clip:
        return await asyncio.to_thread(Clip.as_video if await self.on_vllm() else Clip.as_pictures, frames)

    async def _clip(self, footage: Footage) -> Clip:
        async def prepare() -> Clip:
            return await self.encode(await self._loader.frames(footage))

        # The server is asked before the cached load, which would go on after its callers are cancelled.
        await self.on_vllm()
        return await self.caches["prepared"].get(footage.cache_key, prepare)

    async def _find_api(self) -> Literal["vllm", "chat"]:
        """Tells servers apart by the owners of the models that they list."""
        cards: list[Json] = []
        with suppress(Refusal, LookupError, TypeError):
            cards = [card for card in (await self.connection.get("models"))["data"] if card["owned_by"]]
        if on_vllm := [card for card in cards if card["owned_by"] == "vllm"]:
            return "vllm" if await self._is_qwen(on_vllm) else "chat"
        if cards and all(map(ollama.may_list, cards)):
            with suppress(Refusal):
                self.chatting.on_ollama = "version" in await self.connection.get("api/version")
        # Both share one device among all their calls, so several at once only make each one slower.
        if self.chatting.on_ollama or any(card["owned_by"] == "llamacpp" for card in cards):
            self.connection.send_one_at_a_time()
        return "chat"

    async def _is_qwen(self, cards: list[Json]) -> bool:
        return any(QWEN_NAMES[self.role].search(f"{card.get('id')} {card.get('root')}") for card in cards)
