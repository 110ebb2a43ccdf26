"""The lite profile: an image classifier and a sentence encoder, on any CPU."""

import hashlib
from pathlib import Path

from pydantic import JsonValue

from cascade.footage import FrameLoader
from cascade.models.lite.lite_roles import LiteEmbedder, LiteReranker
from cascade.models.lite.text_model import on_model_thread
from cascade.models.lite.vocabulary import FINGERPRINT, vocabulary
from cascade.models.lite.weights import download
from cascade.settings import Settings


def identity(settings: Settings) -> dict[str, JsonValue]:
    """Returns the fingerprint and a digest of this package's files, since the profile has no settings."""
    sources = sorted(path for path in Path(__file__).parent.iterdir() if path.is_file())
    return {**FINGERPRINT, "code": hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]}


async def load_embedder(settings: Settings, loader: FrameLoader) -> LiteEmbedder:
    await on_model_thread(_prepare)
    return LiteEmbedder(loader)


async def load_reranker(settings: Settings, loader: FrameLoader) -> LiteReranker:
    await on_model_thread(_prepare)
    return LiteReranker(loader)


def _prepare() -> None:
    """Loads what every query needs, so that no deadline pays for it. The image model loads on first use."""
    download()
    vocabulary().meanings(["ready"])
