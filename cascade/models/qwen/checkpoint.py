"""Finds a checkpoint's files, and names its weights."""

import hashlib
from pathlib import Path

from cascade.errors import SettingsError
from cascade.settings import Settings
from cascade.settings.profiles import Role

_SAMPLES, _SAMPLE_BYTES = 256, 16 << 10


def locate(settings: Settings, role: Role) -> Path:
    """The checkpoint's folder, after a download if it is a name on the Hub."""
    model = settings.qwen.deployed(role, settings.profile).model
    folder = Path(model).expanduser()
    if not folder.is_dir():
        if model.startswith(("/", ".", "~")):
            raise SettingsError(f"there is no folder {folder}")
        from cascade.models.qwen.hub import download

        folder = download(settings, role)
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
