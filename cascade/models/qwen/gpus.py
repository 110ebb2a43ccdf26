"""Places the engines of one process on its GPUs."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock

from cascade.errors import SettingsError
from cascade.settings.profiles import Role
from cascade.settings.qwen import Deployed


class Gpus:
    def __init__(self) -> None:
        self._claims: list[tuple[tuple[int, ...], float]] = []
        self._lock = threading.Lock()

    @contextmanager
    def claim(self, role: Role, deployed: Deployed, visible: int) -> Iterator[tuple[int, ...]]:
        """Reserves the model's memory share on the first GPUs that have it free, until the block ends."""
        with self._lock:
            allowed = [gpu for gpu in deployed.gpus or range(visible) if gpu < visible]
            roomy = [gpu for gpu in allowed if self._taken(gpu) + deployed.memory_share <= 1 + 1e-9]
            if len(roomy) < deployed.tensor_parallel:
                raise SettingsError(
                    f"the {role} needs {deployed.memory_share:.0%} of {deployed.tensor_parallel} GPU(s), and of the "
                    f"{visible} visible, {len(roomy)} can take it. Add GPUs, use the single-gpu profile, or change "
                    "the models' qwen.*.memory_share, gpus or tensor_parallel"
                )
            claim = tuple(roomy[: deployed.tensor_parallel]), deployed.memory_share
            self._claims.append(claim)
        try:
            yield claim[0]
        finally:
            with self._lock:
                self._claims.remove(claim)

    def _taken(self, gpu: int) -> float:
        return sum(share for gpus, share in self._claims if gpu in gpus)


@contextmanager
def starting_alone(gpus: tuple[int, ...]) -> Iterator[None]:
    """vLLM sizes its cache by watching a GPU's free memory, so processes that share one must start in turn."""
    names = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    with ExitStack() as locks:
        for name in sorted(names[gpu] if any(names) else str(gpu) for gpu in gpus):
            file = f"covrage-{os.getuid()}-gpu-{name.strip().replace('/', '-')}.lock"
            locks.enter_context(FileLock(Path(tempfile.gettempdir(), file)))
        yield
