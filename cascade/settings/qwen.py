"""The Qwen models and their back ends."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ByteSize, Field, NonNegativeInt, field_validator, model_validator

from cascade.common.schema import Strict
from cascade.settings.profiles import ROLES, Role

_DEFAULTS: dict[str, dict[Role, tuple[str, float]]] = {
    "paper": {
        "embedder": ("Qwen/Qwen3-VL-Embedding-2B", 0.9),
        "reranker": ("Qwen/Qwen3-VL-Reranker-8B", 0.9),
        "generator": ("Qwen/Qwen3.5-9B", 0.9),
    },
    "single-gpu": {
        "embedder": ("Qwen/Qwen3-VL-Embedding-2B", 0.25),
        "reranker": ("Qwen/Qwen3-VL-Reranker-2B", 0.25),
        "generator": ("Qwen/Qwen3.5-4B", 0.4),
    },
}

# Pinned commits give every replica the same files. Each is named by several independent public projects.
_PINS = {
    "Qwen/Qwen3-VL-Embedding-2B": "9f2f7e710d6d81056aa5c0a4f04764fec6bb7bda",
    "Qwen/Qwen3-VL-Reranker-2B": "4bd860ac4f15ad1897a214615cccc700f8f71818",
    "Qwen/Qwen3-VL-Reranker-8B": "b212dc8c91a8164aef1ea2de9c1a867611e75c04",
    "Qwen/Qwen3.5-4B": "851bf6e806efd8d0a36b00ddf55e13ccb7b8cd0a",
    "Qwen/Qwen3.5-9B": "c202236235762e1c871ad0ccb60c8ee5ba337b9a",
}

# Each has a setting of its own, or would put the engine at odds with the inputs that we prepare for it.
_RESERVED_ENGINE_ARGS = {
    "model": "use `model`",
    "revision": "use `revision`",
    "dtype": "use `dtype`",
    "quantization": "use `quantization`",
    "tensor_parallel_size": "use `tensor_parallel`",
    "gpu_memory_utilization": "use `memory_share`",
    "device_ids": "use `gpus`",
    "mm_processor_kwargs": "use `processor_args`",
    "mm_processor_cache_gb": "use `qwen.cache_bytes`",
    "mm_device_do_normalize": "pixels are sent as bytes",
    "tokenizer": "the checkpoint's own tokenizer is used",
    "video_pruning_rate": "the token layout is fixed",
}


class Deployed(Strict):
    """One model, and how it is run."""

    model: str = ""
    """A name on the Hugging Face Hub, or a folder. The default is the profile's."""
    revision: str | None = None
    """A branch, tag or commit on the Hub. The default is a pinned commit for the profiles' models, else `main`."""
    dtype: Literal["auto", "bfloat16", "float16", "float32"] = "auto"
    """The number format; `auto` is the checkpoint's."""
    quantization: str | None = None
    """A vLLM quantisation method, such as `fp8`."""
    tensor_parallel: int = Field(1, ge=1)
    """The GPUs that one vLLM engine spans."""
    memory_share: float = Field(0, ge=0, le=1)
    """The share of each of its GPUs' memory that the model takes; 0 stands for the profile's."""
    gpus: tuple[NonNegativeInt, ...] = ()
    """Which of the visible GPUs to use. The default is the first with room. Leave it unset on Ray."""
    engine_args: dict[str, Any] = {}
    """Further arguments for vLLM's `AsyncEngineArgs`."""
    processor_args: dict[str, Any] = {}
    """Further arguments for the checkpoint's image and video processors, which by default do not resize."""

    @field_validator("engine_args")
    @classmethod
    def _not_reserved(cls, given: dict[str, Any]) -> dict[str, Any]:
        for name in sorted(given.keys() & _RESERVED_ENGINE_ARGS):
            raise ValueError(f"{name} cannot be set here: {_RESERVED_ENGINE_ARGS[name]}")
        return given

    @model_validator(mode="after")
    def _one_gpu_for_each_shard(self) -> Self:
        if self.gpus and not len(self.gpus) == len(set(self.gpus)) == self.tensor_parallel:
            raise ValueError(f"`gpus` must name {self.tensor_parallel} different GPUs, as `tensor_parallel` says")
        return self


class Generation(Strict):
    """How descriptions and verdicts are sampled."""

    thinking_budget: int = Field(2048, ge=2)
    """Thinking is closed after this many tokens."""
    max_tokens: int = Field(2560, ge=3)
    """The most new tokens, thinking included."""
    temperature: float = Field(0.6, ge=0, le=2)
    """0 is greedy."""
    top_p: float = Field(0.95, gt=0, le=1)
    """Sample from the likeliest tokens that together reach this probability."""
    top_k: int = Field(20, ge=1)
    """Sample from at most this many tokens."""
    seed: int | None = Field(None, ge=0, lt=2**32)
    """Seeds the sampling."""

    @model_validator(mode="after")
    def _room_for_an_answer(self) -> Self:
        if self.max_tokens <= self.thinking_budget:
            raise ValueError("`max_tokens` must exceed `thinking_budget`, or no room is left for the answer")
        return self


class PromptFiles(Strict):
    """Text files that replace the built-in prompts."""

    gallery: Path | None = None
    """The embedder's instruction for gallery clips and probes; empty by default. A change needs a `reindex`."""
    composed_query: Path | None = None
    """The embedder's instruction for a clip with an edit."""
    video_query: Path | None = None
    """The embedder's instruction for a clip alone."""
    text_query: Path | None = None
    """The embedder's instruction for text alone."""
    rerank: Path | None = None
    """The instruction inside the reranker's fixed template."""
    describe: Path | None = None
    """The system prompt for a description."""
    describe_input: Path | None = None
    """The user turn for a description, with `{source}` and `{edit}`."""
    verify: Path | None = None
    """The system prompt for a verdict."""
    verify_input: Path | None = None
    """The user turn for a verdict, with `{source}`, `{edit}` and `{candidate}`."""
    timestamps_note: Path | None = None
    """Follows either system prompt when timestamps are drawn on the frames."""


class Qwen(Strict):
    backend: Literal["vllm", "transformers"] = "vllm"
    """What runs the models. `transformers` needs no CUDA, and runs one call at a time."""
    device: str = "auto"
    """The torch device of the transformers back end; `auto` takes a GPU if there is one."""
    embedder: Deployed = Deployed()
    reranker: Deployed = Deployed()
    generator: Deployed = Deployed()
    generation: Generation = Generation()
    prompts: PromptFiles = PromptFiles()
    pooled_token: str = "<|endoftext|>"
    """The token that must end the embedder's input. A tokenizer that gives another is refused."""
    cache_bytes: ByteSize = ByteSize(2 << 30)
    """Host memory for prepared clips, in each model."""
    vision_cache_tokens: int = Field(16384, ge=0)
    """Visual tokens whose vision-tower output the vLLM reranker keeps on its GPU, beyond its memory share."""
    vision_cache_bytes: ByteSize = ByteSize(4 << 30)
    """Host memory for that output, once it has left the GPU. It is not used with `tensor_parallel` above 1."""
    health_seconds: float = Field(60, gt=0)
    """A vLLM engine that is silent for this long fails its health check."""

    def deployed(self, role: Role, profile: str) -> Deployed:
        """A role's settings, with the model, revision and memory share of a Qwen profile where none are given."""
        given: Deployed = getattr(self, role)
        model, share = _DEFAULTS[profile][role]
        model = given.model or model
        revision = given.revision or _PINS.get(model)
        return given.model_copy(
            update={"model": model, "revision": revision, "memory_share": given.memory_share or share}
        )

    @model_validator(mode="after")
    def _fits_the_backend(self) -> Self:
        for role in ROLES if self.backend == "transformers" else ():
            given: Deployed = getattr(self, role)
            if given.quantization or given.tensor_parallel > 1:
                raise ValueError(f"{role}: `quantization` and `tensor_parallel` need the vllm back end")
        return self
