"""Keeps the vision tower's output for recent clips in host memory. vLLM imports this in the engine's process.

vLLM's own `ECCPUConnector` does the same, but only with the V2 model runner, which the tests do not start.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from cachetools import LRUCache
from vllm.distributed.ec_transfer.ec_connector.base import ECConnectorBase, ECConnectorMetadata, ECConnectorRole

from cascade.common.caches import keep


class _Output(NamedTuple):
    values: torch.Tensor
    device: torch.device
    """The device on which the output was computed."""


@dataclass
class _Loads(ECConnectorMetadata):  # type: ignore[misc]
    """Holds the outputs for one step, so that none can be evicted between being scheduled and being loaded."""

    outputs: dict[str, _Output] = field(default_factory=dict)


class TowerCache(ECConnectorBase):  # type: ignore[misc]
    """vLLM makes one for its scheduler and one for each worker. Workers in other processes keep nothing."""

    _kept: ClassVar[LRUCache[str, _Output]] = LRUCache(0)

    def __init__(self, config: Any, role: Any) -> None:
        super().__init__(config, role)
        self._loads = _Loads()
        if role == ECConnectorRole.SCHEDULER:
            size = config.ec_transfer_config.ec_connector_extra_config["bytes"]
            TowerCache._kept = LRUCache(size, getsizeof=lambda output: output.values.nbytes)

    def has_cache_item(self, identifier: str) -> bool:
        return identifier in self._kept

    def update_state_after_alloc(self, request: Any, index: int) -> None:
        if (name := request.mm_features[index].identifier) in self._kept:
            self._loads.outputs[name] = self._kept[name]

    def build_connector_meta(self, scheduler_output: Any) -> _Loads:
        loads, self._loads = self._loads, _Loads()
        return loads

    def start_load_caches(self, encoder_cache: dict[str, torch.Tensor], **_: Any) -> None:
        for name, output in self._get_connector_metadata().outputs.items():
            encoder_cache[name] = output.values.to(output.device)

    def save_caches(self, encoder_cache: dict[str, torch.Tensor], mm_hash: str, **_: Any) -> None:
        if self._kept.maxsize:
            values = encoder_cache[mm_hash]
            # The output is copied even on a CPU, since a slice would keep its whole batch alive.
            keep(self._kept, mm_hash, _Output(values.to("cpu", copy=True), values.device))
