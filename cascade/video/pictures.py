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
from cascade.video.scans import Orientation, Scan

Size = tuple[int, int]

# Pictures up to this size are all made from one draft of this size. A large frame is then read once, and a view's
# pixels do not depend on which other views were asked for.
_DRAFT = 512
_SAME_SHAPE = 0.02


def orientation_of(frame: av.VideoFrame) -> Orientation:
    """`frame.rotation` cannot tell a mirrored picture from a turned one, so this reads the display matrix."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) + abs(c) > abs(a) + abs(d):
        return Orientation(True, b < 0, c < 0)
    return Orientation(False, d < 0, a < 0)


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
    """The size that it is shown at, which is the video's unless that changed midstream."""


class Painter:
    def __init__(self, scan: Scan) -> None:
        self._size = scan.width, scan.height
        self._stored, self._orientation = scan.track.stored_size, scan.track.orientation

    def size(self, long_side: int) -> Size:
        return capped(self._size, long_side)

    def draft(self, frame: av.VideoFrame, pixel_aspect: Fraction | None, long_side: int) -> Draft:
        stored = frame.width, frame.height
        shape = self._size if stored == self._stored else shown_size(stored, pixel_aspect, self._orientation)
        if frame.interlaced_frame and frame.height > 1:
            frame = _one_field(frame)
        return Draft(_shrink(frame, self._turned(_fit(shape, self.size(long_side)))), shape)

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
    # Before scaling, or the colours hidden under transparent pixels would bleed into the edges.
    picture = Image.fromarray(_pixels(_convert(frame, (frame.width, frame.height), "rgba")))
    flat = Image.new("RGB", picture.size, "white")
    flat.paste(picture, mask=picture)
    return _convert(av.VideoFrame.from_ndarray(np.asarray(flat)), size, "rgb24")


def _pixels(frame: av.VideoFrame) -> Images:
    return frame.to_ndarray().astype(np.uint8, copy=False)


def _convert(frame: av.VideoFrame, size: Size, pixel_format: str) -> av.VideoFrame:
    reformatter = _reformatter(frame.width, frame.height, frame.format.name, size, pixel_format)
    return reformatter.reformat(frame, *size, pixel_format, interpolation="BICUBIC", threads=1)


@lru_cache(maxsize=8)
def _reformatter(*conversion: object) -> VideoReformatter:
    """One for each conversion: setting one up costs more than using it."""
    return VideoReformatter()


def _one_field(frame: av.VideoFrame) -> av.VideoFrame:
    """The two fields are two moments, and together they show combs."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1))
    graph.link_nodes(source, graph.add("field", "top"), graph.add("buffersink")).configure()
    graph.vpush(frame)
    return graph.vpull()
