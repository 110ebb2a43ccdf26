"""What the families share about checkpoints: naming their weights, and downloading them."""

import hashlib
import logging
import re
from pathlib import Path

log = logging.getLogger(__name__)

_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10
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
