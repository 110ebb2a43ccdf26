"""Runs small torch models on the CPU, a picture to a thread.

Left to itself, torch spreads each operation over all cores and waits for the slowest, which on a busy machine takes
many times as long as one thread does. Threads that each have a picture of their own never wait for each other.
"""

import asyncio
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cascade.common.tasks import together

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_starting = threading.Lock()


def _thread_count() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def _keep_torch_to_this_thread() -> None:
    import torch

    with _starting:
        default = torch.get_num_threads()
        torch.set_num_threads(1)
        # That also set the count for threads yet to start, which are the program's. Only another thread can undo it.
        undo = threading.Thread(target=torch.set_num_threads, args=(default,))
        undo.start()
        undo.join()


_THREADS = ThreadPoolExecutor(_thread_count(), "torch", _keep_torch_to_this_thread)


async def map_in_threads(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    return await together(asyncio.wrap_future(_THREADS.submit(work, item)) for item in items)


def fastest_type() -> Any:
    """bfloat16 halves the time where the CPU has instructions for it. Elsewhere it is emulated, and far slower."""
    import torch

    has = torch.cpu.get_capabilities()
    native = torch.backends.mkldnn.is_available() and any(map(has.get, ("avx512_bf16", "amx_bf16", "bf16")))
    return torch.bfloat16 if native else torch.float32
