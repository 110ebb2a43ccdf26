"""What the families share about checkpoints: finding them, naming their weights, and downloading them."""

import hashlib
import json
import logging
import re
from collections.abc import Collection
from contextlib import suppress
from fnmatch import filter as matching
from pathlib import Path

from cascade.errors import ModelError, SettingsError, TransientModelError

log = logging.getLogger(__name__)

_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10
_SMALL_FILES = ["*.json", "*.model", "*.txt"]
# Repositories hold their weights in several forms, and older ones lack the first.
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")


def is_folder(model: str) -> bool:
    return model.startswith(("/", ".", "~")) or Path(model).is_dir()


def locate(model: str, setting: str, name: str, kinds: Collection[str], needed_by: str = "this profile") -> Path:
    """Returns the folder of the checkpoint that `setting` names, whose `model_type` must be one of `kinds`.

    The network is not touched for one that is whole in the cache.
    """
    folder = Path(model).expanduser().absolute() if is_folder(model) else _from_hub(model, setting, needed_by)
    if not folder.is_dir():
        raise SettingsError(f"there is no folder {folder}; set {setting} to where the checkpoint is")
    try:
        kind = json.loads((folder / "config.json").read_bytes())["model_type"]
    except (OSError, ValueError, LookupError, TypeError):
        raise SettingsError(f"{model} is not a checkpoint: it needs a config.json with a model_type") from None
    if kind not in kinds:
        raise SettingsError(f"{setting} takes a {name} checkpoint, and {model} is of type {kind}")
    if not _weights(folder):
        raise SettingsError(f"{model} has no weights: it needs {' or '.join(_WEIGHTS)}")
    return folder


def weights_of(folder: Path) -> str:
    return weights_digest(folder, _weights(folder))


def _weights(folder: Path) -> str:
    return next((pattern for pattern in _WEIGHTS if any(folder.glob(pattern))), "")


def _from_hub(model: str, setting: str, needed_by: str) -> Path:
    from huggingface_hub import list_repo_files, snapshot_download
    from huggingface_hub.errors import LocalEntryNotFoundError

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
            f"{needed_by} needs {model}, which is not whole in the Hugging Face cache and could not be downloaded "
            f"({cause}); check {setting} and go online once: the download goes on where it stopped. Or set "
            f"{setting} to a folder that holds the checkpoint"
        ) from error


_downloads: dict[str, tuple[Path, int]] = {}
"""For each model, the partial file that this process last began to download, and its whole size."""


def weights_digest(folder: Path, pattern: str = "*.safetensors") -> str:
    """Returns a digest of the weights from evenly spaced samples, so that a start need not read gigabytes."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob(pattern)):
        size = file.stat().st_size
        with file.open("rb") as weights:
            for sample in range(_SAMPLES):
                weights.seek(size * sample // _SAMPLES)
                digest.update(weights.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:32]


def download_resumably(model: str, name: str) -> None:
    """Puts a large file into the Hugging Face cache, where the Hub's client then finds it.

    That client throws away what it has when a download is cut off, so a poor connection might never finish one.
    """
    from filelock import FileLock
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url
    from huggingface_hub.file_download import http_get, repo_folder_name
    from huggingface_hub.utils import build_hf_headers  # type: ignore[attr-defined]

    url = hf_hub_url(model, name)
    remote = get_hf_file_metadata(url)
    # A large file's ETag is its SHA-256. Without that, a file that was put together from parts could not be checked.
    if not remote.etag or not remote.size or not re.fullmatch("[0-9a-f]{64}", remote.etag):
        return
    blob = Path(constants.HF_HUB_CACHE, repo_folder_name(repo_id=model, repo_type="model"), "blobs", remote.etag)
    blob.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(blob.with_suffix(".lock")):
        if blob.exists():
            return
        with (part := blob.with_suffix(".part")).open("ab") as stream:
            had, _downloads[model] = stream.tell(), (part, remote.size)
            message = "Downloading %s: %d of %d MB are here. If this is cut off, the next run goes on from there."
            log.warning(message, model, had // 10**6, remote.size // 10**6)
            if had < remote.size:
                http_get(url, stream, resume_size=had, headers=build_hf_headers(), expected_size=remote.size)
        with part.open("rb") as whole:
            is_sound = hashlib.file_digest(whole, "sha256").hexdigest() == remote.etag
        if not is_sound:
            part.unlink()
            raise ValueError(f"{name} arrived damaged")
        part.replace(blob)


def download_progress(model: str) -> tuple[int, int] | None:
    """Returns how many bytes of the model's unfinished download are here, and how many it has in all."""
    try:
        part, size = _downloads[model]
        return part.stat().st_size, size
    except (KeyError, OSError):
        return None


def is_transient(error: BaseException) -> bool:
    """Whether a download error is transient: the Hub is unreachable or busy, not refusing, and the disk is fine."""
    from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError

    cause = error.__cause__ if isinstance(error, LocalEntryNotFoundError) else error
    if isinstance(cause, HfHubHTTPError):
        return cause.response.status_code >= 500 or cause.response.status_code in (408, 429)
    # A broken connection is none of these types. Offline mode raises an OSError.
    return not isinstance(cause, OSError | ValueError | None)
