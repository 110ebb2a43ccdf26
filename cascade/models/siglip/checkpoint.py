"""Finds a dual encoder's files, and says what they are."""

import hashlib
import json
from contextlib import suppress
from fnmatch import filter as matching
from pathlib import Path

from huggingface_hub import list_repo_files, snapshot_download
from huggingface_hub.errors import LocalEntryNotFoundError
from pydantic import JsonValue

from cascade.errors import ModelError, SettingsError, TransientModelError
from cascade.models.checkpoints import download_resumably, is_transient, weights_digest

MEASURED_WEIGHTS = "62bc29ea04a9e2e1f54950695674e182"
"""The digest of google/siglip2-base-patch16-224, on which thresholds were fitted."""

_KINDS = ("siglip", "siglip2", "clip")
_SMALL_FILES = ["*.json", "*.model", "*.txt"]
# Repositories hold their weights in several forms, and older ones lack the first.
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")


def is_folder(model: str) -> bool:
    return model.startswith(("/", ".", "~")) or Path(model).is_dir()


def locate(model: str) -> Path:
    """The checkpoint's folder. The network is not touched for one that is whole in the cache."""
    folder = Path(model).expanduser().absolute() if is_folder(model) else _from_hub(model)
    if not folder.is_dir():
        raise SettingsError(f"there is no folder {folder}; set siglip.model to where the checkpoint is")
    try:
        kind = json.loads((folder / "config.json").read_bytes())["model_type"]
    except (OSError, ValueError, LookupError, TypeError):
        raise SettingsError(f"{model} is not a checkpoint: it needs a config.json with a model_type") from None
    if kind not in _KINDS:
        raise SettingsError(f"siglip.model takes a SigLIP or CLIP checkpoint, and {model} is of type {kind}")
    if not _weights(folder):
        raise SettingsError(f"{model} has no weights: it needs {' or '.join(_WEIGHTS)}")
    return folder


def fingerprint(folder: Path) -> dict[str, JsonValue]:
    """Identifies the checkpoint for galleries. Raise `recipe` with any change here that alters a clip's vector."""
    configs = [folder / name for name in ("config.json", "preprocessor_config.json", "processor_config.json")]
    texts = json.dumps([json.loads(file.read_bytes()) for file in configs if file.exists()], sort_keys=True)
    return {
        "weights": weights_of(folder),
        "configuration": hashlib.sha256(texts.encode()).hexdigest()[:16],
        "recipe": "1",
    }


def weights_of(folder: Path) -> str:
    return weights_digest(folder, _weights(folder))


def _weights(folder: Path) -> str:
    return next((pattern for pattern in _WEIGHTS if any(folder.glob(pattern))), "")


def _from_hub(model: str) -> Path:
    def fetch(offline: bool) -> Path:
        for weights in _WEIGHTS:
            folder = Path(snapshot_download(model, allow_patterns=[*_SMALL_FILES, weights], local_files_only=offline))
            if _weights(folder):
                break
        return folder

    try:
        with suppress(LocalEntryNotFoundError):
            if _weights(cached := fetch(offline=True)):
                return cached
        names = list_repo_files(model)
        for name in next(filter(None, (matching(names, weights) for weights in _WEIGHTS)), []):
            download_resumably(model, name)
        return fetch(offline=False)
    except Exception as error:
        cause = getattr(error, "strerror", None) or (error if type(error) is ValueError else type(error).__name__)
        raise (TransientModelError if is_transient(error) else ModelError)(
            f"this profile needs {model}, which is not whole in the Hugging Face cache and could not be downloaded "
            f"({cause}); check siglip.model and go online once: the download goes on where it stopped. Or set "
            "siglip.model to a folder that holds the checkpoint"
        ) from error
