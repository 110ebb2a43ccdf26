"""Runs a checkpoint with transformers on any torch device, one call at a time. It is also the reference for vLLM."""

import asyncio
import gc
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from transformers import AutoModelForImageTextToText, LogitsProcessorList, StoppingCriteriaList

from cascade.errors import ModelError, SettingsError, TransientModelError
from cascade.models.qwen.inputs import Inputs, Prompt
from cascade.models.qwen.loading import ONE_AT_A_TIME
from cascade.models.threads import in_daemon_thread, run_in
from cascade.roles import Vector
from cascade.settings import Settings
from cascade.settings.qwen import Generation

T = TypeVar("T")


async def start(settings: Settings, inputs: Inputs) -> "TransformersRunner":
    return TransformersRunner(settings, inputs, await in_daemon_thread(lambda: _load(settings, inputs)))


class TransformersRunner:
    def __init__(self, settings: Settings, inputs: Inputs, model: Any) -> None:
        self._inputs, self._model = inputs, model
        self._patience = settings.retries.call_seconds
        self._thread = ThreadPoolExecutor(1, f"qwen-{inputs.role}")
        self._last_progress: float | None = None

    async def pool(self, prompt: Prompt) -> Vector:
        return await self._run(lambda: self._pool(prompt))

    async def generate(self, prompt: Prompt, generation: Generation) -> list[int]:
        abandoned = threading.Event()
        try:
            return await self._run(lambda: self._generate(prompt, generation, abandoned))
        finally:
            abandoned.set()

    async def regret(self, prompt: Prompt, reply: list[int]) -> float:
        """The most log-probability by which a token of `reply` trails this model's own choice in its place."""

        def measure() -> float:
            whole = Prompt(prompt.tokens + reply[:-1], prompt.visuals)
            logits = self._model(**self._batch(whole, self._model.device), logits_to_keep=len(reply)).logits[0].float()
            return float((logits.amax(1) - logits[range(len(reply)), reply]).max())

        return await self._run(measure)

    async def check_health(self) -> None:
        self._require_open()
        if (last := self._last_progress) is not None and time.monotonic() - last > self._patience:
            raise ModelError(f"the {self._inputs.role} has made no progress for {self._patience:g} s")

    async def close(self) -> None:
        self._model = None
        await asyncio.to_thread(self._release)

    async def _run(self, work: Callable[[], T]) -> T:
        def watched() -> T:
            self._require_open()
            self._last_progress = time.monotonic()
            try:
                with torch.inference_mode():
                    return work()
            except torch.OutOfMemoryError:
                raise TransientModelError(f"the {self._inputs.role} ran out of memory") from None
            except (RuntimeError, ValueError) as error:
                raise ModelError(f"the {self._inputs.role} failed: {error}") from error
            finally:
                self._last_progress = None

        self._require_open()
        return await run_in(self._thread, watched)

    def _require_open(self) -> None:
        if self._model is None:
            raise ModelError(f"the {self._inputs.role} is closed")

    def _pool(self, prompt: Prompt) -> Vector:
        model = self._model
        last = model.model(**self._batch(prompt, model.device), use_cache=False).last_hidden_state[0, -1].float()
        if self._inputs.role == "reranker":
            yes, no = (model.lm_head.weight[self._inputs.token(word)].float() for word in ("yes", "no"))
            last = torch.sigmoid(last @ (yes - no))[None]
        pooled: Vector = last.cpu().numpy()
        return pooled

    def _generate(self, prompt: Prompt, generation: Generation, abandoned: threading.Event) -> list[int]:
        model, start = self._model, len(prompt.tokens)
        closing = self._inputs.token("</think>")

        def close_thinking(tokens: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
            # As in vLLM, the prompt's newline after <think> is the budget's first token.
            if tokens.shape[1] - start + 1 == generation.thinking_budget and closing not in tokens[0, start:]:
                scores = torch.full_like(scores, -torch.inf)
                scores[:, closing] = 0
            return scores

        def should_stop(tokens: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
            self._last_progress = time.monotonic()
            return torch.tensor([abandoned.is_set() or self._model is None], device=tokens.device)

        sampling = generation.model_dump(include={"temperature", "top_p", "top_k"}) if generation.temperature else {}
        if generation.seed is not None:
            torch.manual_seed(generation.seed)
        tokens = model.generate(
            **self._batch(prompt, model.device),
            **sampling,
            do_sample=bool(sampling),
            repetition_penalty=1.0,
            max_new_tokens=generation.max_tokens,
            eos_token_id=self._inputs.stop_tokens,
            pad_token_id=self._inputs.stop_tokens[-1],
            logits_processor=LogitsProcessorList([close_thinking]),
            stopping_criteria=StoppingCriteriaList([should_stop]),
        )
        # A reply that `close` cut short is not an answer.
        self._require_open()
        generated: list[int] = tokens[0, start:].tolist()
        return generated

    def _batch(self, prompt: Prompt, device: torch.device) -> dict[str, torch.Tensor]:
        tokens = torch.tensor([prompt.tokens], device=device)
        kinds = torch.zeros_like(tokens)
        batch = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "mm_token_type_ids": kinds}
        for number, kind, field in ((1, "image", "pixel_values"), (2, "video", "pixel_values_videos")):
            if visuals := [visual for _, visual in prompt.visuals if visual.kind == kind]:
                kinds[tokens == self._inputs.token(f"<|{kind}_pad|>")] = number
                batch[field] = self._inputs.normalised(torch.cat([visual.patches for visual in visuals]).to(device))
                batch[f"{kind}_grid_thw"] = torch.cat([visual.grid for visual in visuals]).to(device)
        return batch

    def _release(self) -> None:
        self._thread.shutdown()
        gc.collect()
        torch.cuda.empty_cache()


def _load(settings: Settings, inputs: Inputs) -> Any:
    # The lock also keeps two loads from choosing the same free GPU.
    with ONE_AT_A_TIME:
        device = _device(settings.qwen.device, inputs.deployed.gpus)
        model, report = AutoModelForImageTextToText.from_pretrained(
            inputs.folder, dtype=inputs.deployed.dtype, output_loading_info=True
        )
        # An embedder never uses the head, and Embedding-8B comes without one.
        unused = {"lm_head.weight"} if inputs.role == "embedder" else set()
        # transformers fills missing weights with random numbers, and raises no error.
        if lacking := sorted(set(report["missing_keys"]) - unused):
            raise ModelError(f"{inputs.folder} lacks {len(lacking)} weights, such as {lacking[0]}: fetch it again")
        return model.to(device).eval()


def _device(wanted: str, gpus: tuple[int, ...]) -> torch.device:
    if wanted == "auto" and torch.cuda.is_available():
        roomiest = max(gpus or range(torch.cuda.device_count()), key=lambda gpu: torch.cuda.mem_get_info(gpu)[0])
        wanted = f"cuda:{roomiest}"
    elif wanted == "auto":
        wanted = "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.empty(1, device=wanted).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise SettingsError(f"torch cannot use qwen.device={wanted} ({cause}): set it to auto or cpu") from None
