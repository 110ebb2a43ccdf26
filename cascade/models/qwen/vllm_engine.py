"""Starts a vLLM engine for one role."""

import atexit
import logging
import os
import signal
import sys
from contextlib import ExitStack, suppress
from multiprocessing import resource_tracker
from typing import Any

from cascade.common.scratch import scratch_folder
from cascade.errors import ModelError, SettingsError
from cascade.models.qwen import sizes
from cascade.models.qwen.gpus import Gpus, starting_alone
from cascade.models.qwen.inputs import Inputs
from cascade.models.qwen.loading import FOR_ROLE, ONE_AT_A_TIME
from cascade.models.qwen.tether import Tether
from cascade.settings import Settings
from cascade.settings.layers import merge

_GPUS = Gpus()
_EXIT_SECONDS = 10


def set_environment() -> None:
    """Sets the variables that vLLM reads when it is imported, and that its processes inherit."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    # Forking would copy the threads and locks of Milvus and of other engines.
    os.environ.update(VLLM_NO_USAGE_STATS="1", VLLM_WORKER_MULTIPROC_METHOD="spawn")
    for name, value in {
        "VLLM_HOST_IP": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": loopback,
        "VLLM_LOGGING_STREAM": "ext://sys.stderr",
        "VLLM_LOGGING_LEVEL": "ERROR",
        # That sampler is compiled on first use, which kills the engine on a host with a driver but no nvcc.
        "VLLM_USE_FLASHINFER_SAMPLER": "0",
    }.items():
        os.environ.setdefault(name, value)
    if "VLLM_RPC_BASE_PATH" not in os.environ:
        # vLLM never deletes its socket files, and the usual temporary folder can have too long a path for them.
        sockets = ExitStack()
        os.environ["VLLM_RPC_BASE_PATH"] = str(sockets.enter_context(scratch_folder("/tmp")))
        atexit.register(sockets.close)


def start_engine(settings: Settings, inputs: Inputs, tether: Tether) -> tuple[Any, ExitStack]:
    """Returns an `AsyncLLM` and the stack that ends it. Blocks until the model is loaded, so needs its own thread."""
    from vllm import AsyncEngineArgs
    from vllm.platforms import current_platform
    from vllm.v1.engine.async_llm import AsyncLLM

    # The engine inherits this signal mask, so that it ignores a Ctrl-C to the process group and we end it.
    resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})

    arguments = merge(engine_arguments(settings, inputs), {"additional_config": {"covrage": tether}})
    with ExitStack() as ending:
        gpus: tuple[int, ...] = ()
        if not current_platform.is_cpu():
            visible = visible_gpus(current_platform)
            gpus = ending.enter_context(_GPUS.claim(inputs.role, inputs.deployed, visible))
            arguments["device_ids"] = list(gpus) if len(gpus) < visible else None
        try:
            parsed = AsyncEngineArgs(**arguments)
        except TypeError as error:
            raise SettingsError(f"qwen.{inputs.role}.engine_args: {error}") from None
        with starting_alone(gpus), ONE_AT_A_TIME:
            warn_of_missing_kernels()
            config = configured(settings, inputs, parsed, _gpu_bytes(current_platform, gpus))
            with tether.starting():
                engine = AsyncLLM.from_vllm_config(config, disable_log_stats=True)
        ending.callback(_end, engine)
        if not engine.model_config.multimodal_config.mm_device_do_normalize:
            raise ModelError(f"vLLM cannot take raw pixels for {inputs.folder}: is it a Qwen3-VL or Qwen3.5 model?")
        return engine, ending.pop_all()


def engine_arguments(settings: Settings, inputs: Inputs) -> dict[str, Any]:
    deployed = inputs.deployed
    frame_pixels = sizes.side(settings, inputs) ** 2
    clip_pixels = frame_pixels * sizes.steps(settings, inputs) * inputs.frames_per_step
    ours: dict[str, Any] = {
        "model": str(inputs.folder),
        "dtype": deployed.dtype,
        "quantization": deployed.quantization,
        "tensor_parallel_size": deployed.tensor_parallel,
        "gpu_memory_utilization": deployed.memory_share,
        "seed": settings.qwen.generation.seed or 0,
        "max_model_len": sizes.context_tokens(settings, inputs),
        # vLLM's default is sized for chat, and Qwen3.5 keeps a recurrent state for each sequence.
        "max_num_seqs": 32 if inputs.role == "generator" else 128,
        "limit_mm_per_prompt": {"video": sizes.clip_count(inputs), "image": int(inputs.role == "embedder")},
        # Inputs arrive prepared, so these sizes only tell vLLM how much memory to set aside.
        "mm_processor_kwargs": {
            "images_kwargs": {"size": {"shortest_edge": inputs.cell**2, "longest_edge": frame_pixels}},
            "videos_kwargs": {
                "size": {"shortest_edge": inputs.cell**2, "longest_edge": clip_pixels},
                "cap_pixels_per_frame": False,
            },
        },
        # This cache's two halves drift apart when a request is cancelled, and the clip's next answer is empty.
        "mm_processor_cache_gb": 0,
        "mm_device_do_normalize": True,
    }
    if inputs.role == "reranker":
        # vLLM looks for this in `text_config` when it makes the head, and Reranker-8B has it only at the top.
        ours["hf_overrides"] = {"text_config": {"tie_word_embeddings": inputs.config.tie_word_embeddings}}
    if inputs.role == "reranker" and settings.qwen.vision_cache_bytes:
        ours["ec_transfer_config"] = {
            "ec_connector_module_path": "cascade.models.qwen.tower_cache",
            "ec_connector": "TowerCache",
            "ec_role": "ec_both",
            "ec_connector_extra_config": {"bytes": int(settings.qwen.vision_cache_bytes)},
        }
    return merge(merge(ours, FOR_ROLE[inputs.role]), deployed.engine_args)


def configured(settings: Settings, inputs: Inputs, arguments: Any, gpu_bytes: int) -> Any:
    # The batch is set as vLLM's default, so that vLLM can still raise it for a model that reads a prompt whole.
    arguments.get_batch_defaults = lambda world_size: ({None: sizes.batch_tokens(settings, inputs, gpu_bytes)}, {})
    config = arguments.create_engine_config()
    if inputs.role == "reranker":
        # vLLM has no argument for the encoder cache, and keeps one batch: a second pass would find no clip in it.
        scheduler = config.scheduler_config
        scheduler.encoder_cache_size = max(scheduler.encoder_cache_size, settings.qwen.vision_cache_tokens)
    return config


def warn_of_missing_kernels() -> None:
    """Warns if FlashInfer's kernels are missing, as a start then compiles for minutes and vLLM stays silent."""
    from vllm.utils import flashinfer

    if not logging.getLogger("vllm").isEnabledFor(logging.WARNING):
        flashinfer.logger.setLevel(logging.WARNING)
        # Python itself prints a warning that meets no handler.
        flashinfer.logger.propagate = False
        flashinfer.warn_if_flashinfer_kernels_missing()


def _gpu_bytes(platform: Any, gpus: tuple[int, ...]) -> int:
    """Returns the smallest GPU's memory, or 0 for a CPU or for a GPU that does not tell, as a MIG slice may not."""
    with suppress(Exception):
        return int(min(map(platform.get_device_total_memory, gpus), default=0))
    return 0


def _end(engine: Any) -> None:
    """Shuts the engine down, and returns once the GPU is free."""
    processes = engine.engine_core.resources.engine_manager.processes
    engine.shutdown(timeout=_EXIT_SECONDS)
    for process in processes:
        process.join()


def visible_gpus(platform: Any) -> int:
    visible: int = 0 if platform.is_unspecified() else platform.device_count()
    if not visible:
        raise SettingsError(
            "vLLM finds no GPU. Check `nvidia-smi` and CUDA_VISIBLE_DEVICES, or do without one: "
            "set qwen.backend=transformers, or use the lite profile"
        )
    return visible
