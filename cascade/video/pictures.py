"""Turns decoded frames into upright RGB pictures of one size."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from cascade.footage import Images
from cascade.video.colour import matrix_of, needs_mapping, to_standard
from cascade.video.headers.geometry import filtered
from cascade.video.scans import Orientation, Scan
from cascade.video.stills.pixels import over_white
from cascade.video.stills.profiles import to_srgb

Size = tuple[int, int]

# Pictures up to this size are all made from one draft of this size. A large frame is then read once, and a view's
# pixels do not depend on which other views were asked for.
_DRAFT = 512
_SAME_SHAPE = 0.02


def shown_size(stored: Size, pixel_aspect: Fraction | None, orientation: Orientation) -> Size:
    width, height = max(1, round(stored[0] * (pixel_aspect or 1))), stored[1]
    return (height, width) if orientation.transpose else (width, height)


def capped(size: Size, long_side: int) -> Size:
    return _scaled(size, min(1, long_side / max(size)))


def draft_side(long_side: int) -> int:
    return max(long_side, _DRAFT)


@dataclass(frozen=True)
class Draft:
    """A frame made small, in standard colours, but not yet upright."""

    frame: av.VideoFrame
    shape: Size
    """The frame's display size, which is the video's unless that changed midstream."""


class Painter:
    def __init__(self, scan: Scan) -> None:
        self._size = scan.width, scan.height
        self._stored, self._orientation = scan.track.stored_size, scan.track.orientation
        self._crop, self._pixel_aspect = scan.track.crop, scan.track.pixel_aspect or 1
        self._to_srgb = to_srgb(scan.track.profile) if scan.track.profile else None

    def size(self, long_side: int) -> Size:
        return capped(self._size, long_side)

    def draft(self, frame: av.VideoFrame, pixel_aspect: Fraction | None, long_side: int) -> Draft:
        same_size = (frame.width, frame.height) == self._stored
        if self._crop and same_size:
            frame = filtered(frame, ("crop", "{}:{}:{}:{}:exact=1".format(*self._crop)))
        shape = self._size
        if not same_size or (pixel_aspect or 1) != self._pixel_aspect:
            shape = shown_size((frame.width, frame.height), pixel_aspect, self._orientation)
        if frame.interlaced_frame and frame.height > 1:
            frame = filtered(frame, ("field", "top"))  # The two fields are two moments, and together they show combs.
        small = _shrink(frame, self._turned(_fit(shape, self.size(long_side))))
        if self._to_srgb and not needs_mapping(frame):  # An HDR picture's profile is for viewers that know no HDR.
            small = av.VideoFrame.from_ndarray(np.asarray(self._to_srgb(_as_image(small, "rgb24"))))
        return Draft(small, shape)

    def picture(self, draft: Draft, long_side: int) -> Images:
        size = self.size(long_side)
        image = _pixels(_convert(draft.frame, self._turned(_fit(draft.shape, size)), "rgb24"))
        if self._orientation.transpose:
            image = image.transpose(1, 0, 2)
        image = image[:: -1 if self._orientation.flip_rows else 1, :: -1 if self._orientation.flip_columns else 1]
        return _letterbox(image, size)

    def _turned(self, size: Size) -> Size:
        return (size[1], size[0]) if self._orientation.transpose else size


def _scaled(size: Size, factor: float) -> Size:
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def _fit(shape: Size, box: Size) -> Size:
    across, down = box[0] / shape[0], box[1] / shape[1]
    fitted = _scaled(shape, min(across, down))
    fills = all(side - part <= max(1, _SAME_SHAPE * side) for side, part in zip(box, fitted, strict=True))
    return box if fills else fitted


def _letterbox(image: Images, size: Size) -> Images:
    rows, columns = size[1] - image.shape[0], size[0] - image.shape[1]
    if rows or columns:
        return np.pad(image, ((rows // 2, rows - rows // 2), (columns // 2, columns - columns // 2), (0, 0)))
    return np.ascontiguousarray(image)


def _shrink(frame: av.VideoFrame, size: Size) -> av.VideoFrame:
    frame.colorspace = matrix_of(frame)
    if needs_mapping(frame):
        signal = _convert(frame, size, "rgb48le").to_ndarray().astype(np.uint16, copy=False)
        return av.VideoFrame.from_ndarray(to_standard(signal, frame.color_trc, frame.color_primaries))
    if frame.format.has_palette or any(component.is_alpha for component in frame.format.components):
        return _over_white(frame, size)
    if frame.format.name.startswith("yuv") and not (size[0] % 2 or size[1] % 2):
        return _convert(frame, size, "yuvj420p" if frame.format.name.startswith("yuvj") else "yuv420p")
    return _convert(frame, size, "rgb24")


def _over_white(frame: av.VideoFrame, size: Size) -> av.VideoFrame:
    # Compositing comes before scaling, or the colours under transparent pixels would bleed into the edges.
    return _convert(av.VideoFrame.from_ndarray(np.asarray(over_white(_as_image(frame, "rgba")))), size, "rgb24")


def _as_image(frame: av.VideoFrame, pixel_format: str) -> Image.Image:
    return Image.fromarray(_pixels(_convert(frame, (frame.width, frame.height), pixel_format)))


def _pixels(frame: av.VideoFrame) -> Images:
    return frame.to_ndarray().astype(np.uint8, copy=False)


def _convert(frame: av.VideoFrame, size: Size, pixel_format: str) -> av.VideoFrame:
    reformatter = _reformatter(frame.width, frame.height, frame.format.name, size, pixel_format)
    return reformatter.reformat(frame, *size, pixel_format, interpolation="BICUBIC", threads=1)


@lru_cache(maxsize=8)
def _reformatter(*conversion: object) -> VideoReformatter:
    """Returns a cached reformatter for each conversion, since setting one up costs more than using it."""
    return VideoReformatter()
