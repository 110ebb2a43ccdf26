"""Fills the Hugging Face cache with the models that the settings name, and loads none: `python -m serve.download`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cascade.errors import CovrageError
from cascade.models.lite import weights as lite
from cascade.models.qwen import checkpoint as qwen
from cascade.models.siglip import checkpoint as siglip
from cascade.models.whisper import checkpoint as whisper
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import LITE, QUANTISED_SIGLIP, QWEN, SIGLIP, WHISPER, Role
from serve.cli.common import ConfigOption, ProfileOption, SetOption, load_settings


def download(settings: Settings, role: Role) -> list[Path]:
    """Returns the folders of the role's model. A model on a server, or of a user's own family, has none."""
    model = profile_of(settings).models[role]
    if model is QWEN:
        return [qwen.locate(settings, role)]
    if model in (SIGLIP, QUANTISED_SIGLIP):
        return [siglip.locate(settings.siglip.model)]
    if model is WHISPER:
        return [whisper.locate(settings.whisper.model)]
    if model is LITE:
        lite.download()
        return [lite.model_file(name, "config.json").parent for name in (lite.IMAGE_MODEL, lite.TEXT_MODEL)]
    return []


def main(
    transcriber: Annotated[bool, typer.Option("--transcriber", help="Whisper too.")] = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Download the models into the cache that HF_HOME names. With HF_HUB_OFFLINE=1, check that they are there."""
    try:
        settings = load_settings(config, assignments, profile)
        roles = profile_of(settings).roles
        if transcriber:
            roles.append("transcriber")
        for role in roles:
            folders = ", ".join(map(str, download(settings, role)))
            print(f"{role}: {folders or 'not downloaded, as it is on a server or of your own family'}", flush=True)
    except CovrageError as error:
        sys.exit(f"failed: {error}")


if __name__ == "__main__":
    typer.run(main)
