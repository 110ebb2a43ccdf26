"""Finds the two models in the Hugging Face cache, and downloads what is missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download, try_to_load_from_cache
from safetensors import SafetensorError, safe_open

from cascade.errors import ModelError, TransientModelError
from cascade.models.checkpoints import is_transient

IMAGE_MODEL = "google/vit-base-patch16-224"
TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def model_file(model: str, name: str) -> Path:
    """Returns the file's path, after a download only if it is not in the cache."""
    cached = try_to_load_from_cache(model, name)
    if isinstance(cached, str):
        return Path(cached)
    try:
        return Path(hf_hub_download(model, name))
    except Exception as error:
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise (TransientModelError if is_transient(error) else ModelError)(
            f"the lite profile needs {model}, which is not in the Hugging Face cache and could not be downloaded "
            f"({cause}); go online once, or set HF_HOME to a copy of a cache that holds it"
        ) from error


@contextmanager
def tensors(model: str, framework: str) -> Iterator[Any]:
    path = model_file(model, "model.safetensors")
    try:
        with safe_open(path, framework) as file:
            yield file
    except (SafetensorError, OSError) as error:
        raise ModelError(f"{model} did not load ({error}); delete {path.parents[2]} to download it again") from error


def download() -> None:
    """Downloads all the profile's files at once, so that after one online run everything works offline."""
    for model in (IMAGE_MODEL, TEXT_MODEL):
        model_file(model, "config.json")
        model_file(model, "model.safetensors")
    model_file(TEXT_MODEL, "tokenizer.json")
