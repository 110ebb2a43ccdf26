"""Descriptions and verdicts from a server."""

from cascade.common.tasks import together
from cascade.errors import ModelError
from cascade.footage import Footage
from cascade.models.chat import chats
from cascade.models.chat.chats import Chat, Reply
from cascade.models.servers.messages import Clip, for_vllm, messages, plain
from cascade.models.servers.served import Served
from cascade.settings.qwen import Generation


class ServedGenerator(Served):
    role = "generator"

    async def describe(self, source: Footage, edit: str) -> str:
        clip = await self._clip(source)
        return await self._answer(chats.for_description(self.prompts, clip, plain(edit), source.view.timestamps))

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        before, after = await together(map(self._clip, (source, candidate)))
        timestamps = source.view.timestamps or candidate.view.timestamps
        return await self._answer(chats.for_verdict(self.prompts, before, plain(edit), after, timestamps))

    async def generate(self, chat: Chat[Clip], generation: Generation) -> Reply:
        sampling = generation.model_dump(exclude={"thinking_budget"}, exclude_none=True)
        sampling["thinking_token_budget"] = generation.thinking_budget
        if await self.on_vllm():
            body = {**for_vllm(chat), **sampling, "chat_template_kwargs": {"enable_thinking": True}}
            return await self.chatting.ask(body)
        # llama.cpp has another name for the budget.
        sampling["thinking_budget_tokens"] = generation.thinking_budget
        return await self.chatting.ask({"messages": messages(chat)}, sampling)

    async def _answer(self, chat: Chat[Clip]) -> str:
        reply = await self.generate(chat, self._settings.qwen.generation)
        # Where the template opens the thinking and nothing closed it, the text is all thinking.
        if reply.cut and not (reply.thinking and reply.text.strip()):
            raise ModelError("the generator stopped before it finished thinking")
        return reply.text
