"""A query's source that is a file, not a gallery clip."""

import asyncio
import hashlib

from cascade.footage import Footage, FramePolicy, View
from cascade.roles import Prober
from cascade.video.decoder import Decoder
from cascade.video.scans import Scan


class FileSource:
    """Decodes nothing until a view is asked for, and probes only for a novelty view."""

    def __init__(
        self, decoder: Decoder, scan: Scan, start: float, end: float, frames: FramePolicy, prober: Prober
    ) -> None:
        self._decoder = decoder
        self._clip = scan, start, end
        self._frames = frames
        self._prober = prober
        self._packs: dict[str, bytes] = {}
        # The work belongs to the caller that holds the lock: if that one is cancelled, the next starts again.
        # Even frames have their own lock, so the embedder never waits for probes.
        self._locks = {"even": asyncio.Lock(), "novelty": asyncio.Lock()}

    async def footage(self, view: View) -> Footage:
        async with self._locks[view.selection]:
            if view.pack not in self._packs:
                alike = [other for other in self._frames.views if other.selection == view.selection]
                sample = await self._decoder.sample(*self._clip, [view, *alike], self._frames.probe, self._prober)
                self._packs = sample.packs | self._packs
        pack = self._packs[view.pack]
        return Footage("", hashlib.sha256(pack).hexdigest(), view, pack)
