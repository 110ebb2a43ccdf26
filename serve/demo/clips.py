"""Makes the demo's clips: pans, zooms and recolourings of photos that scikit-image ships in its wheel."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from serve.clips import write_clip

CREDIT = (
    "Photos from scikit-image: cat by Stefan van der Walt (CC0), coffee by Rachel Michetti (CC0), "
    "rocket by SpaceX (public domain), astronaut Eileen Collins by NASA (public domain)."
)
# Each photo's file, and where the camera rests between its top (0) and bottom (1).
_PHOTOS = {
    "cat": ("chelsea.png", 0.5),
    "coffee": ("coffee.png", 0.4),
    "rocket": ("rocket.jpg", 0.7),
    "astronaut": ("astronaut.png", 0.1),
}
# Each look's tint, and its camera's first and last (zoom, place between left and right).
_LOOKS = {
    "natural": (None, (1.0, 0.5), (1.25, 0.5)),
    "blue": ("#2f6fe0", (1.15, 0.0), (1.15, 1.0)),
    "green": ("#2fa846", (1.25, 0.5), (1.0, 0.5)),
    "purple": ("#9a45d6", (1.15, 1.0), (1.15, 0.0)),
}
_WIDTH, _HEIGHT, _RATE, _FRAMES = 384, 256, 20, 40


class Clip(NamedTuple):
    photo: str
    look: str

    @property
    def id(self) -> str:
        return f"{self.photo}-{self.look}.mp4"


CLIPS = [Clip(photo, look) for photo in _PHOTOS for look in _LOOKS]

REEL = "reel.mp4"
# Each shot's seconds. Together they are long enough to be split.
SHOTS = {
    Clip("rocket", "natural"): 19,
    Clip("cat", "natural"): 19,
    Clip("coffee", "natural"): 4,
    Clip("astronaut", "natural"): 19,
}
_REEL_RATE = 6


def write(clip: Clip, folder: Path) -> Path:
    """Writes the clip into the folder, unless its file is already there."""
    path = folder / clip.id
    return path if path.exists() else write_clip(path, _frames(clip, _FRAMES), _RATE)


def write_reel(folder: Path) -> Path:
    path = folder / REEL
    frames = (frame for clip, seconds in SHOTS.items() for frame in _frames(clip, seconds * _REEL_RATE))
    return path if path.exists() else write_clip(path, frames, _REEL_RATE)


def _frames(clip: Clip, count: int) -> Iterator[Image.Image]:
    (name, down), (tint, first, last) = _PHOTOS[clip.photo], _LOOKS[clip.look]
    with (files("skimage") / "data" / name).open("rb") as file:
        photo = Image.open(file).convert("RGB")
    if tint:
        photo = ImageOps.colorize(ImageOps.autocontrast(photo.convert("L")), "black", "white", tint, midpoint=110)
    widest = min(photo.width, photo.height * _WIDTH // _HEIGHT)
    for zoom, across in np.linspace(first, last, count):
        width, height = widest / zoom, widest / zoom * _HEIGHT / _WIDTH
        left, top = (photo.width - width) * across, (photo.height - height) * down
        yield photo.resize((_WIDTH, _HEIGHT), box=(left, top, left + width, top + height))
