"""Descriptions and verdicts from a server."""

from cascade.common.tasks import together
from cascade.errors import ModelError
from cascade.footage import Footage
from cascade.models.chat import chats
from cascade.models.chat.chats import Chat, Reply
from cascade.models.chat.prompts import description_request, verdict_request
from cascade.models.servers.messages import Clip, for_vllm, messages, plain
from cascade.models.servers.served import Served
from cascade.search.replies import opening_of
from cascade.settings.qwen import Generation


class ServedGenerator(Served):
    role = "generator"

    async def describe(self, source: Footage, edit: str) -> str:
        clip = await self._clip(source)
        reply = await self._answer(await self.for_description(clip, edit, source.view.timestamps))
        return opening_of(reply.text) if reply.cut else reply.text

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        before, after = await together(map(self._clip, (source, candidate)))
        timestamps = source.view.timestamps or candidate.view.timestamps
        chat = chats.for_verdict(self.prompts, before, plain(edit), after, timestamps)
        return (await self._answer(await self._ending_with(chat, verdict_request(self.prompts)))).text

    async def for_description(self, source: Clip, edit: str, timestamps: bool) -> Chat[Clip]:
        chat = chats.for_description(self.prompts, source, plain(edit), timestamps)
        return await self._ending_with(chat, description_request(self.prompts, plain(edit)))

    async def generate(self, chat: Chat[Clip], generation: Generation) -> Reply:
        sampling = generation.model_dump(exclude={"thinking_budget"}, exclude_none=True)
        sampling["thinking_token_budget"] = generation.thinking_budget
        if await self.on_vllm():
            body = {**for_vllm(chat), **sampling, "chat_template_kwargs": {"enable_thinking": True}}
            return await self.chatting.ask(body)
        # llama.cpp has another name for the budget.
        sampling["thinking_budget_tokens"] = generation.thinking_budget
        return await self.chatting.ask({"messages": messages(chat)}, sampling)

    async def _ending_with(self, chat: Chat[Clip], request: str) -> Chat[Clip]:
        """A small chat model heeds the end of the user's turn, and hardly the system's. Qwen gets the paper's form."""
        return chat if await self.on_vllm() else Chat(chat.system, [*chat.user, request])

    async def _answer(self, chat: Chat[Clip]) -> Reply:
        reply = await self.generate(chat, self._settings.qwen.generation)
        # Qwen's template opens the thinking, so where nothing closed it, the text is all thinking.
        if reply.cut and (not reply.text.strip() or (await self.on_vllm() and not reply.thinking)):
            raise ModelError("the generator stopped before it finished thinking")
        return reply
