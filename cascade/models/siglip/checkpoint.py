"""Finds a dual encoder's files, and says what they are."""

import hashlib
import json
from pathlib import Path

from pydantic import JsonValue

from cascade.models import checkpoints
from cascade.models.checkpoints import is_folder, weights_of

__all__ = ["MEASURED_WEIGHTS", "fingerprint", "is_folder", "locate", "weights_of"]

MEASURED_WEIGHTS = "62bc29ea04a9e2e1f54950695674e182"
"""The digest of google/siglip2-base-patch16-224, on which thresholds were fitted."""


def locate(model: str) -> Path:
    return checkpoints.locate(model, "siglip.model", "SigLIP or CLIP", ("siglip", "siglip2", "clip"))


def fingerprint(folder: Path) -> dict[str, JsonValue]:
    """Identifies the checkpoint for galleries. Raise `recipe` with any change here that alters a clip's vector."""
    configs = [folder / name for name in ("config.json", "preprocessor_config.json", "processor_config.json")]
    texts = json.dumps([json.loads(file.read_bytes()) for file in configs if file.exists()], sort_keys=True)
    return {
        "weights": weights_of(folder),
        "configuration": hashlib.sha256(texts.encode()).hexdigest()[:16],
        "recipe": "1",
    }
