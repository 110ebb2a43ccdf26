"""What the video tests share."""

from functools import cache

import numpy as np
import pytest

from cascade.footage import Probing, View
from cascade.video import packs
from cascade.video.cutting.ranges import RemoteFile
from tests.support.videos import CONFORMANCE, RATE, number_of

CAMERAS = CONFORMANCE.with_name("cameras")


class PixelProber:
    def __init__(self):
        self.batches = []

    async def probe(self, images):
        self.batches.append(images.shape)
        return images[:, ::4, ::4].reshape(len(images), -1) + np.float32(1)


async def sample_of(decoder, scan, start=0, end=None, *, selection="even", size=512, budget=15):
    view = View(selection=selection, size=size, budget=budget)
    sample = await decoder.sample(scan, start, end or scan.duration, [view], Probing(), PixelProber())
    return packs.unpack(sample.packs[view.pack]), sample


async def look(decoder, path, **view):
    return (await sample_of(decoder, await decoder.scan(path), **view))[0]


async def cut_of(decoder, path, folder, start=0, end=None):
    scan = await decoder.scan(path)
    await decoder.cut(scan, start, end or scan.duration, folder / "cut.mp4")
    return folder / "cut.mp4"


def remote(path, asked=None):
    data = cache(path.read_bytes)

    async def fetch(start, end):
        if asked is not None:
            asked.append(end - start)
        return data()[start:end]

    return RemoteFile(path.stat().st_size, f"{abs(hash(path)):x}", fetch)


def numbers(frames):
    return [number_of(image) for image in frames.images]


def assert_true_times(frames, start=0.0, first=0, rate=RATE):
    """Frame `first` is at time 0 of the video, and the others follow at a constant rate."""
    expected = [(first + round((start + time) * rate)) % 256 for time in frames.times]
    assert numbers(frames) == expected
    assert [(start + time) * rate for time in frames.times] == pytest.approx(
        [round((start + time) * rate) for time in frames.times], abs=0.05
    )
