"""The siglip profile: one of transformers' image-text dual encoders, on any CPU."""

from pydantic import JsonValue

from cascade.footage import FrameLoader
from cascade.models.siglip.checkpoint import fingerprint, is_folder, locate
from cascade.models.siglip.embedder import DualEmbedder
from cascade.models.siglip.towers import Towers
from cascade.models.threads import in_daemon_thread
from cascade.roles import SOURCE
from cascade.settings import Settings


def identity(settings: Settings) -> dict[str, JsonValue]:
    return fingerprint(locate(settings.siglip.model))


async def load_embedder(settings: Settings, loader: FrameLoader) -> DualEmbedder:
    def load() -> DualEmbedder:
        name = settings.siglip.model
        folder = locate(name)
        # The path is stored as absolute, since a later command may start in another folder.
        source = str(folder) if is_folder(name) else name
        return DualEmbedder(Towers(folder), {**fingerprint(folder), SOURCE: source}, loader)

    return await in_daemon_thread(load)
