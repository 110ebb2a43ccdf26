"""The simulated models, but slow on some clips: two cores cannot decode enough for four embedders at the usual cost."""

from cascade.footage import Footage, FrameLoader
from cascade.roles import Embedding
from cascade.settings import Settings
from loadtests.scripts import clip_vector
from loadtests.simulated import CLIP_SECONDS, SimulatedModel
from loadtests.simulated import identity as identity

SLOW, SLOW_SECONDS = "slow/", 0.6


class _Model(SimulatedModel):
    async def embed_clip(self, clip: Footage) -> Embedding:
        await self._work(SLOW_SECONDS if clip.clip.startswith(SLOW) else CLIP_SECONDS, 1)
        return Embedding(clip_vector(clip.clip))


async def load_embedder(settings: Settings, loader: FrameLoader) -> SimulatedModel:
    return _Model()


load_reranker = load_generator = load_embedder
