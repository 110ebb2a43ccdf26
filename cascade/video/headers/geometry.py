"""How a stored frame is to be cropped and turned."""

import re
from fractions import Fraction

import av
import numpy as np

from cascade.video.media import logged
from cascade.video.scans import Crop, Orientation

_DISPLAY_MATRIX = 6  # Its number among FFmpeg's kinds of side data.


def orientation_of(frame: av.VideoFrame) -> Orientation:
    """`frame.rotation` cannot tell a mirrored picture from a turned one, so this reads the display matrix."""
    # PyAV 18 frees the metadata of all the side data that it is asked for, and then FFmpeg frees it again. A display
    # matrix has none, so every other kind is taken off first, with room for kinds that PyAV has no name for.
    others = (("sidedata", f"mode=delete:type={kind}") for kind in range(64) if kind != _DISPLAY_MATRIX)
    matrix = filtered(frame, *others).side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) + abs(c) > abs(a) + abs(d):
        return Orientation(True, b < 0, c < 0)
    return Orientation(False, d < 0, a < 0)


def crop_of(stream: av.VideoStream, stored: tuple[int, int]) -> Crop | None:
    """Returns the clean aperture or Matroska's pixel crop, which PyAV gives only in its text dump of the file."""
    with logged(av.logging.INFO):
        description = stream.container.dumps_format()  # type: ignore[attr-defined]
    own = re.search(rf"^ +Stream #0:{stream.index}\b.*(\n {{4}}.*)*", description, re.MULTILINE)
    if not (margins := own and re.search(r"^ +Frame [Cc]ropping: (\d+)/(\d+)/(\d+)/(\d+)$", own[0], re.MULTILINE)):
        return None
    left, right, top, bottom = map(int, margins.groups())
    size = stored[0] - left - right, stored[1] - top - bottom
    return Crop(*size, left, top) if min(size) > 0 and size != stored else None


def filtered(frame: av.VideoFrame, *filters: tuple[str, str]) -> av.VideoFrame:
    """The frame after these filters of FFmpeg's, each given as a name and its arguments."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1))
    graph.link_nodes(source, *(graph.add(*given) for given in filters), graph.add("buffersink")).configure()
    graph.vpush(frame)
    return graph.vpull()
