"""The cpu profile: SigLIP 2 in 8-bit integers, with a closer look at the shortlist from stored frame vectors."""

from weakref import WeakValueDictionary

from pydantic import JsonValue

from cascade.errors import SettingsError
from cascade.footage import FrameLoader
from cascade.models.cpu.cpu_roles import CpuEmbedder, CpuReranker
from cascade.models.cpu.encoder import Encoder
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS, is_folder, locate, weights_of
from cascade.models.threads import in_daemon_thread
from cascade.roles import CONTEXT, SOURCE
from cascade.settings import Settings
from cascade.settings.siglip import Siglip

# Raise `recipe` with any change to this package that alters a clip's vector or features: galleries are checked by it.
_FINGERPRINT: dict[str, JsonValue] = {"weights": MEASURED_WEIGHTS, "recipe": "cpu-1", CONTEXT: 15}

_encoders: WeakValueDictionary[int, Encoder] = WeakValueDictionary()
"""The encoders, keyed by `id(loader)`, so that roles which share a loader share one encoder."""


def identity(settings: Settings) -> dict[str, JsonValue]:
    return {**_FINGERPRINT}


async def load_embedder(settings: Settings, loader: FrameLoader) -> CpuEmbedder:
    name = settings.siglip.model
    encoder = await _encoder(name, loader)
    # The path is stored as absolute, since a later command may start in another folder.
    return CpuEmbedder(encoder, {**_FINGERPRINT, SOURCE: str(locate(name)) if is_folder(name) else name})


async def load_reranker(settings: Settings, loader: FrameLoader) -> CpuReranker:
    return CpuReranker(await _encoder(settings.siglip.model, loader))


async def _encoder(name: str, loader: FrameLoader) -> Encoder:
    if (encoder := _encoders.get(id(loader))) is None:
        encoder = _encoders[id(loader)] = Encoder(await in_daemon_thread(lambda: _towers(name)), loader)
    return encoder


def _towers(name: str) -> QuantisedTowers:
    folder = locate(name)
    if weights_of(folder) != MEASURED_WEIGHTS:
        raise SettingsError(
            f"the cpu profile is fitted to {Siglip().model}, and {folder} holds other or damaged weights; delete it "
            "to fetch them again, or use the siglip profile for another checkpoint"
        )
    towers = QuantisedTowers(folder, MEASURED_WEIGHTS)
    # Loading the text tower now keeps it out of any query's deadline. The image tower loads on first use.
    towers.load("text_tower")
    return towers
