"""Runs a checkpoint on vLLM's `AsyncLLM`, which batches across requests.

Prompts go in already rendered, so vLLM does not tokenise, hash or preprocess anything.
"""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from cascade.errors import LimitError, ModelError, TransientModelError
from cascade.models.qwen.inputs import Inputs, Prompt, Visual
from cascade.models.qwen.tether import Tether
from cascade.models.qwen.vllm_engine import set_environment, start_engine
from cascade.models.threads import in_daemon_thread
from cascade.roles import Vector
from cascade.settings import Settings
from cascade.settings.qwen import Generation

set_environment()

from vllm import PoolingParams, SamplingParams  # noqa: E402
from vllm.exceptions import VLLMClientError, VLLMError  # noqa: E402
from vllm.inputs.engine import mm_input, tokens_input  # noqa: E402
from vllm.multimodal.inputs import MultiModalFieldConfig, MultiModalKwargsItems, PlaceholderRange  # noqa: E402
from vllm.platforms import current_platform  # noqa: E402
from vllm.sampling_params import RequestOutputKind  # noqa: E402
from vllm.v1.engine.exceptions import EngineDeadError  # noqa: E402


async def start(settings: Settings, inputs: Inputs) -> "VllmRunner":
    tether = Tether()
    try:
        engine, ending = await in_daemon_thread(lambda: start_engine(settings, inputs, tether))
    except BaseException:
        tether.cut()
        raise
    return VllmRunner(settings, inputs, engine, tether, ending)


class VllmRunner:
    def __init__(self, settings: Settings, inputs: Inputs, engine: Any, tether: Tether, ending: ExitStack) -> None:
        self.engine = engine
        self._role, self._tether, self._ending = inputs.role, tether, ending
        self._health_seconds = settings.qwen.health_seconds
        self._pooling = PoolingParams(task="classify" if inputs.role == "reranker" else "embed")
        self._stop_tokens = inputs.stop_tokens

    async def pool(self, prompt: Prompt) -> Vector:
        output = await self._request(self.engine.encode, prompt, self._pooling, new_tokens=0)
        if output.error is not None:
            kind = TransientModelError if output.error.retryable else ModelError
            raise kind(f"the {self._role} failed: {output.error.message}")
        if not output.outputs.data.numel():
            raise TransientModelError(f"the {self._role} dropped the request")
        pooled: Vector = output.outputs.data.float().numpy()
        return pooled

    async def generate(self, prompt: Prompt, generation: Generation) -> list[int]:
        sampling = SamplingParams(
            **generation.model_dump(include={"temperature", "top_p", "top_k", "max_tokens"}),
            thinking_token_budget=generation.thinking_budget,
            # On a CPU a request's own seed kills the engine, so the engine's seed has to do.
            seed=None if current_platform.is_cpu() else generation.seed,
            stop_token_ids=self._stop_tokens,
            detokenize=False,
            output_kind=RequestOutputKind.FINAL_ONLY,
        )
        output = await self._request(self.engine.generate, prompt, sampling, generation.max_tokens)
        (reply,) = output.outputs
        if reply.finish_reason not in ("stop", "length"):
            raise TransientModelError(f"the {self._role} dropped the request ({reply.finish_reason})")
        return list(reply.token_ids)

    async def check_health(self) -> None:
        """Raises unless the engine answers `is_sleeping` between its steps. vLLM's own check only reads a flag."""
        try:
            async with asyncio.timeout(self._health_seconds):
                await self.engine.check_health()
                await self.engine.is_sleeping()
        except TimeoutError:
            raise ModelError(f"the {self._role}'s engine has not answered for {self._health_seconds:g} s") from None
        except VLLMError:
            raise self._dead() from None

    async def close(self) -> None:
        # Left running, vLLM's reader would log the engine's end as a crash.
        if (reader := self.engine.output_handler) is not None:
            reader.cancel()
        self.engine.output_processor.propagate_error(EngineDeadError())
        try:
            await asyncio.to_thread(self._ending.close)
        finally:
            self._tether.cut()

    async def _request(self, submit: Callable[..., Any], prompt: Prompt, parameters: Any, new_tokens: int) -> Any:
        room = self.engine.model_config.max_model_len - new_tokens
        if len(prompt.tokens) > room:
            raise LimitError(f"the {self._role}'s input has {len(prompt.tokens)} tokens, and there is room for {room}")
        name = uuid.uuid4().hex
        try:
            return [output async for output in submit(_rendered(prompt), parameters, name)][-1]
        except asyncio.CancelledError:
            # vLLM aborts the request too, except when the cancellation comes while the request is being sent.
            await self.engine.abort(name)
            raise
        except VLLMError as error:
            if self.engine.errored:
                raise self._dead() from None
            kind = ModelError if isinstance(error, VLLMClientError) else TransientModelError
            raise kind(f"the {self._role} failed: {error.__cause__ or error}") from error

    def _dead(self) -> ModelError:
        return ModelError(f"the {self._role}'s engine has stopped and must be restarted")


def _rendered(prompt: Prompt) -> Any:
    if not prompt.visuals:
        return tokens_input(prompt.tokens)
    items, ids, places = defaultdict(list), defaultdict(list), defaultdict(list)
    for offset, visual in prompt.visuals:
        items[visual.kind].append(_item(visual))
        ids[visual.kind].append(visual.id)
        places[visual.kind].append(PlaceholderRange(offset, len(visual.tokens), visual.is_visual))
    return mm_input(prompt.tokens, MultiModalKwargsItems(items), dict(ids), dict(places))


def _item(visual: Visual) -> Any:
    pixels = "pixel_values_videos" if visual.kind == "video" else "pixel_values"
    grid = f"{visual.kind}_grid_thw"
    fields = {
        pixels: MultiModalFieldConfig.flat(visual.kind, [slice(0, len(visual.patches))]),
        grid: MultiModalFieldConfig.batched(visual.kind, keep_on_cpu=True),
    }
    return MultiModalKwargsItems.from_hf_inputs({pixels: visual.patches, grid: visual.grid}, fields)[visual.kind][0]
