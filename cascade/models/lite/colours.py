"""Named colours, in pixels and in words. The image model's labels say little about them."""

import re

import numpy as np
from PIL import Image

from cascade.common.vectors import unit
from cascade.footage import Images
from cascade.roles import Vector

# Each colour's own words, then things that are usually that colour.
_WORDS = {
    "black": ("black", "dark night gloomy"),
    "white": ("white", "bright pale snow snowy winter ice"),
    "grey": ("grey gray silver", "fog foggy mist misty asphalt steel"),
    "red": ("red reddish crimson scarlet", ""),
    "orange": ("orange ginger", "sunset sunrise dusk autumn warm fire"),
    "brown": ("brown tan beige", "dirt mud muddy wood wooden sand sandy desert dry"),
    "yellow": ("yellow gold golden", ""),
    "green": ("green", "grass grassy lawn meadow field pasture forest leaves leafy foliage garden trees"),
    "blue": ("blue turquoise teal cyan", "sky sea ocean underwater"),
    "purple": ("purple violet lilac", ""),
    "pink": ("pink magenta", ""),
}
NAMES = tuple(_WORDS)
_SIDE = 56
_HUE_ENDS = {12: "red", 42: "orange", 68: "yellow", 165: "green", 255: "blue", 310: "purple", 345: "pink", 361: "red"}


def in_pixels(images: Images) -> Vector:
    """A unit vector of the colours present, with most weight on the middle of the picture."""
    resized = (Image.fromarray(image).resize((_SIDE, _SIDE)) for image in images)
    small = np.stack([np.asarray(image.convert("HSV")) for image in resized]) / 255
    hue, saturation, value = small[..., 0] * 360, small[..., 1], small[..., 2]
    by_hue = np.array([NAMES.index(name) for name in _HUE_ENDS.values()])[np.digitize(hue, list(_HUE_ENDS))]
    first_that_holds = {
        "black": value < 0.18,
        "white": (saturation < 0.15) & (value > 0.75),
        "grey": saturation * value < 0.08,
        "brown": (hue > 8) & (hue < 50) & (saturation * value < 0.35),
        "pink": (by_hue == NAMES.index("red")) & (saturation < 0.5),
    }
    named = np.select(list(first_that_holds.values()), [NAMES.index(name) for name in first_that_holds], by_hue)
    bell = np.exp(-10 * np.linspace(-0.5, 0.5, _SIDE) ** 2)
    weights = np.broadcast_to(np.outer(bell, bell), named.shape)
    shares = np.bincount(named.ravel(), weights.ravel(), len(NAMES)) / weights.sum()
    # The root lets a small subject's colour count beside a large background's.
    return unit(shares**0.25 - 0.4)


def in_words(text: str) -> Vector:
    """Returns a weight for each colour that a lower-case text names, and a smaller one for each that it implies."""
    words = set(re.findall(r"[a-z]+", text))
    found = np.array([[bool(words & set(kind.split())) for kind in kinds] for kinds in _WORDS.values()], np.float32)
    weighted: Vector = found / np.maximum(np.linalg.norm(found, axis=0), 1) @ np.array([1, 0.8], np.float32)
    return weighted
