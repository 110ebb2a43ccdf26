"""Loads a checkpoint on the chosen back end, off the event loop, and says what to do if it cannot."""

import importlib
import importlib.util
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from cascade.errors import CovrageError, ModelError, SettingsError
from cascade.models.qwen.checkpoint import locate
from cascade.models.threads import in_daemon_thread
from cascade.roles import Vector
from cascade.settings import Settings
from cascade.settings.profiles import Role
from cascade.settings.qwen import Generation

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Prompt


# transformers and vLLM change global state while they load, and import their parts on first use.
ONE_AT_A_TIME = threading.Lock()

# How torch, vLLM and the system report a lack of memory. "Illegal memory access" and "shared memory" differ.
_SHORT_OF_MEMORY = re.compile(
    r"out of memory|(free|available) memory (on|for)|available KV cache memory|can(no|')t allocate memory|MemoryError",
    re.IGNORECASE,
)

# The engine arguments that make vLLM fill each role, in this process or as a server.
FOR_ROLE: dict[str, dict[str, Any]] = {
    "embedder": {"runner": "pooling"},
    "reranker": {
        "runner": "pooling",
        # Makes a one-score head from the rows for "yes" and "no".
        "hf_overrides": {
            "architectures": ["Qwen3VLForSequenceClassification"],
            "classifier_from_token": ["no", "yes"],
            "is_original_qwen3_reranker": True,
        },
    },
    # The parser is what enforces a thinking budget. The checkpoint's sampling defaults give way to ours.
    "generator": {"reasoning_parser": "qwen3", "generation_config": "vllm"},
}


class Runner(Protocol):
    """One loaded checkpoint. Cancelling a call stops its work."""

    async def pool(self, prompt: "Prompt") -> Vector:
        """The embedder's vector, or the reranker's one score."""

    async def generate(self, prompt: "Prompt", generation: Generation) -> list[int]: ...

    async def check_health(self) -> None: ...

    async def close(self) -> None: ...


async def load_inputs(settings: Settings, role: Role) -> "Inputs":
    _require_packages(settings)

    def load() -> "Inputs":
        folder = locate(settings, role)
        with ONE_AT_A_TIME:
            from cascade.models.qwen.inputs import Inputs

            return Inputs(settings, role, folder)

    with _explained(settings, role, f"Check qwen.{role}.model, or fetch its files again"):
        return await in_daemon_thread(load)


async def load_runner(settings: Settings, inputs: "Inputs") -> Runner:
    def import_backend() -> Any:
        with ONE_AT_A_TIME:
            return importlib.import_module(f"cascade.models.qwen.on_{settings.qwen.backend}").start

    role = inputs.role
    advice, for_memory = {
        "vllm": (
            "VLLM_LOGGING_LEVEL=INFO shows more",
            f"Memory ran short: stop what else holds it, change qwen.{role}.memory_share, quantization or "
            "tensor_parallel, or lower limits.edit_characters",
        ),
        "transformers": ("", "Memory ran short: stop what else holds it, or choose another qwen.device"),
    }[settings.qwen.backend]
    with _explained(settings, role, advice, for_memory):
        start = await in_daemon_thread(import_backend)
        runner: Runner = await start(settings, inputs)
        return runner


def cause_of(error: BaseException) -> str:
    """Describes an error and its root cause in one line, since a library's own may say only that it failed."""
    root = error
    while root.__cause__ is not None:
        root = root.__cause__
    return _worded(error) if str(root) in str(error) else f"{_worded(error)[:300].rstrip('.')}, from {_worded(root)}"


def _worded(error: BaseException) -> str:
    """Returns the error's text, after its type where that helps: a KeyError's text is only the key."""
    text = " ".join(str(error).split())
    kind = "" if text and type(error) in (RuntimeError, ValueError, OSError) else type(error).__name__
    return ": ".join(filter(None, (kind, text)))


def _require_packages(settings: Settings) -> None:
    if settings.qwen.backend == "vllm" and importlib.util.find_spec("vllm") is None:
        raise SettingsError(
            f"the {settings.profile} profile needs vLLM: install covrage with its `vllm` extra. "
            "Without a CUDA GPU, install the `qwen` extra and set qwen.backend=transformers"
        )
    if importlib.util.find_spec("torchvision") is None:
        raise SettingsError("the Qwen models need torchvision: install covrage with its `qwen` extra")


@contextmanager
def _explained(settings: Settings, role: Role, advice: str, for_memory: str = "") -> Iterator[None]:
    try:
        yield
    except CovrageError:
        raise
    except Exception as error:
        model = settings.qwen.deployed(role, settings.profile).model
        cause = cause_of(error)
        advice = for_memory if _SHORT_OF_MEMORY.search(cause) else advice
        raise ModelError(f"cannot load the {role} {model}: {cause[:600].rstrip('.')}. {advice}".strip()) from error
