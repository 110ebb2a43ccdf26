"""Which of a clip's frames go through the model. Most frames of a shot look alike, and each costs the same."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cascade.footage import Images

_SIDE = 16
# Another frame is chosen only if it cuts the thumbnails' mean distance to a chosen one by more levels than this.
_LEAST_GAIN = 3.0


def key_frames(images: Images) -> tuple[list[int], NDArray[np.float64]]:
    """The positions of the chosen frames, and the share of all frames that each stands for."""
    tiny = [np.asarray(Image.fromarray(image).resize((_SIDE, _SIDE), Image.Resampling.BOX)) for image in images]
    rows = np.stack(tiny).reshape(len(images), -1).astype(np.int16)
    distances = np.stack([np.abs(rows - row).mean(axis=1) for row in rows])
    chosen = [int(distances.sum(axis=0).argmin())]
    while True:
        to_nearest = distances[:, chosen].min(axis=1, keepdims=True)
        gains = (to_nearest - np.minimum(to_nearest, distances)).mean(axis=0)
        if gains.max() <= _LEAST_GAIN:
            return chosen, np.bincount(distances[:, chosen].argmin(axis=1)) / len(images)
        chosen.append(int(gains.argmax()))
