"""Finds a checkpoint's files, and names its weights."""

import hashlib
from pathlib import Path

from cascade.errors import SettingsError
from cascade.settings.qwen import Deployed

_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10


def locate(deployed: Deployed) -> Path:
    """The checkpoint's folder, after a download if it is a name on the Hub."""
    folder = Path(deployed.model).expanduser()
    if not folder.is_dir():
        if deployed.model.startswith(("/", ".", "~")):
            raise SettingsError(f"there is no folder {folder}")
        from huggingface_hub import snapshot_download

        folder = Path(snapshot_download(deployed.model, revision=deployed.revision))
    if not (folder / "config.json").is_file() or not any(folder.glob("*.safetensors")):
        raise SettingsError(f"{folder} is not a checkpoint: it needs config.json and weights as .safetensors")
    return folder.absolute()


def weights_digest(folder: Path) -> str:
    """Tells weights apart wherever they are kept. Even samples spare each start from reading gigabytes."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob("*.safetensors")):
        size = file.stat().st_size
        with file.open("rb") as weights:
            for sample in range(_SAMPLES):
                weights.seek(size * sample // _SAMPLES)
                digest.update(weights.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:32]
