"""Writes the small videos that the demo, the smoke test and the load tests make for themselves."""

from collections.abc import Iterable
from pathlib import Path

import av
import numpy as np
from numpy.typing import NDArray
from PIL.Image import Image


def write_clip(path: Path, images: Iterable[Image | NDArray[np.uint8]], rate: int) -> Path:
    """Writes RGB pictures with even sides as an H.264 MP4. The file appears whole or not at all."""
    partial = path.with_name(f".{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file, av.open(file, "w", "mp4") as output:
            stream = output.add_stream("libx264", rate, {"preset": "veryfast", "crf": "20", "threads": "1"})
            for number, image in enumerate(images):
                frame = av.VideoFrame.from_ndarray(np.asarray(image))
                if not number:
                    stream.width, stream.height, stream.pix_fmt = frame.width, frame.height, "yuv420p"
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
        return partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
