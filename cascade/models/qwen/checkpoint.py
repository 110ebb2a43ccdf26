"""Finds a checkpoint's files."""

from pathlib import Path

from cascade.errors import SettingsError
from cascade.settings import Settings
from cascade.settings.profiles import Role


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
