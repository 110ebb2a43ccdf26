"""Runs decord and torchcodec from a folder of their own, so that vLLM and transformers do not pick them up."""

import os
import re
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import av

from benchmarks.support.installing import install_apart
from benchmarks.support.meters import fresh_process
from cascade.footage import Images
from cascade.video import packs

# PyPI's torchcodec 0.17 needs a CUDA build of torch. This one loads beside either build.
PINS = {"decord": "0.6.0", "torchcodec": "0.11.1"}


class Pass(NamedTuple):
    """What one stage needs of a video."""

    numbers: list[int]
    size: tuple[int, int]
    as_jpeg: bool


@contextmanager
def baselines() -> Iterator[Executor]:
    """Yields the process in which to call `timed`."""
    folder = install_apart("baselines", PINS)
    # torchcodec brings no FFmpeg. It gets the one that we decode with, under the names that it looks for.
    libraries = Path(av.__file__).parents[1] / "av.libs"
    with TemporaryDirectory() as links, fresh_process() as process:
        for library in libraries.iterdir():
            Path(links, re.sub(r"-\w+(\.so\.\d+)[.\d]*$", r"\1", library.name)).symlink_to(library)
        places = (links, str(libraries), os.environ.get("LD_LIBRARY_PATH"))
        os.environ.update(LD_LIBRARY_PATH=os.pathsep.join(filter(None, places)), OMP_NUM_THREADS="1")
        process.submit(_add_to_path, folder).result()
        yield process


def timed(library: str, path: Path, stage: Pass) -> tuple[float, Images]:
    """Returns the CPU seconds of one pass, and its pictures. Each library scales them itself."""
    started = time.process_time()
    images = {"decord": _decord, "torchcodec": _torchcodec}[library](path, stage)
    for image in images if stage.as_jpeg else ():
        packs.jpeg(image)
    return time.process_time() - started, images


def _decord(path: Path, stage: Pass) -> Images:
    from decord import VideoReader

    reader = VideoReader(str(path), width=stage.size[0], height=stage.size[1], num_threads=1)
    images: Images = reader.get_batch(stage.numbers).asnumpy()
    return images


def _torchcodec(path: Path, stage: Pass) -> Images:
    from torchcodec.decoders import VideoDecoder
    from torchcodec.transforms import Resize

    decoder = VideoDecoder(path, dimension_order="NHWC", num_ffmpeg_threads=1, transforms=[Resize(stage.size[::-1])])
    images: Images = decoder.get_frames_at(stage.numbers).data.numpy()
    return images


def _add_to_path(folder: Path) -> None:
    sys.path.insert(0, str(folder))
