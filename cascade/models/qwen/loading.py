"""Loads a checkpoint on the chosen back end, off the event loop, and says what to do if it cannot."""

import asyncio
import importlib
import importlib.util
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from cascade.errors import CovrageError, ModelError, SettingsError
from cascade.models.qwen.checkpoint import locate
from cascade.roles import Vector
from cascade.settings import Settings
from cascade.settings.profiles import Role
from cascade.settings.qwen import Generation

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Prompt

T = TypeVar("T")

# transformers and vLLM change global state while they load, and import their parts on first use.
ONE_AT_A_TIME = threading.Lock()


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
        folder = locate(settings.qwen.deployed(role, settings.profile))
        with ONE_AT_A_TIME:
            from cascade.models.qwen.inputs import Inputs

            return Inputs(settings, role, folder)

    with _explained(
        settings, role, f"Check qwen.{role}.model and its revision, and for the Hub, the network and HF_TOKEN"
    ):
        return await in_daemon_thread(load)


async def load_runner(settings: Settings, inputs: "Inputs") -> Runner:
    def import_backend() -> Any:
        with ONE_AT_A_TIME:
            return importlib.import_module(f"cascade.models.qwen.on_{settings.qwen.backend}").start

    role = inputs.role
    advice = {
        "vllm": f"If memory ran short, change qwen.{role}.memory_share, quantization or tensor_parallel. "
        "VLLM_LOGGING_LEVEL=INFO shows more",
        "transformers": "If memory ran short, choose another qwen.device, such as cpu",
    }
    with _explained(settings, role, advice[settings.qwen.backend]):
        start = await in_daemon_thread(import_backend)
        runner: Runner = await start(settings, inputs)
        return runner


async def in_daemon_thread(work: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but Ctrl-C does not have to wait for a download or an engine's start."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


def _require_packages(settings: Settings) -> None:
    if settings.qwen.backend == "vllm" and importlib.util.find_spec("vllm") is None:
        raise SettingsError(
            f"the {settings.profile} profile needs vLLM: install covrage with its `vllm` extra. "
            "Without a CUDA GPU, install the `qwen` extra and set qwen.backend=transformers"
        )
    if importlib.util.find_spec("torchvision") is None:
        raise SettingsError("the Qwen models need torchvision: install covrage with its `qwen` extra")


@contextmanager
def _explained(settings: Settings, role: Role, advice: str) -> Iterator[None]:
    try:
        yield
    except CovrageError:
        raise
    except Exception as error:
        model = settings.qwen.deployed(role, settings.profile).model
        cause = " ".join(str(error).split())[:600].rstrip(".") or type(error).__name__
        raise ModelError(f"cannot load the {role} {model}: {cause}. {advice}") from error
