"""Clips of known content: slow pans over the public-domain photographs that come with scikit-image."""

import numpy as np
from PIL import Image, ImageOps

from cascade.footage import Footage, Frames, View

CAPTIONS = {"chelsea": "a tabby cat", "coffee": "a cup of coffee", "rocket": "a rocket on its launch pad"}


class Samples:
    """A `FrameLoader` for those clips."""

    def __init__(self) -> None:
        self.kept: dict[str, bytes | None] = {}
        """The features that the embedder returned for each clip."""

    def footage(self, view: View) -> list[Footage]:
        return [Footage(name, f"sample/{name}", view) for name in CAPTIONS]

    async def frames(self, footage: Footage) -> Frames:
        return pan(footage.clip, footage.view.size, footage.view.budget)

    async def features(self, footage: Footage) -> bytes | None:
        return self.kept.get(footage.clip)


def pan(name: str, width: int, count: int) -> Frames:
    """A 16:9 clip with a frame every quarter of a second."""
    from skimage import data

    photo = Image.fromarray(getattr(data, name)())
    size = width, width * 9 // 16
    images = [np.asarray(ImageOps.fit(photo, size, centering=(0.5, y))) for y in np.linspace(0.2, 0.8, count)]
    return Frames(np.stack(images), tuple(number / 4 for number in range(count)), count / 4)
