"""What the families share about checkpoints: naming their weights, and judging a failed download."""

import hashlib
from pathlib import Path

_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10


def weights_digest(folder: Path, pattern: str = "*.safetensors") -> str:
    """Tells weights apart wherever they are kept. Even samples spare each start from reading gigabytes."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob(pattern)):
        size = file.stat().st_size
        with file.open("rb") as weights:
            for sample in range(_SAMPLES):
                weights.seek(size * sample // _SAMPLES)
                digest.update(weights.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:32]


def may_pass(error: BaseException) -> bool:
    """Whether the hub is out of reach or busy, as opposed to refusing, or a fault on this machine."""
    from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError

    cause = error.__cause__ if isinstance(error, LocalEntryNotFoundError) else error
    if isinstance(cause, HfHubHTTPError):
        return cause.response.status_code >= 500 or cause.response.status_code in (408, 429)
    # A broken connection is none of these. Offline mode is an OSError.
    return not isinstance(cause, OSError | ValueError | None)
