"""How a stored frame is to be cropped and turned."""

import re
from fractions import Fraction
from typing import cast

import av
import numpy as np
from av.sidedata.sidedata import Type

from cascade.video.media import dump_of
from cascade.video.scans import Crop, Orientation


def side_data_of(frame: av.VideoFrame, name: str) -> bytes | None:
    """Returns the frame's side data of one kind, which must be a kind that has no metadata."""
    # PyAV 18 frees the metadata of all the side data that it is asked for, and then FFmpeg frees it again. So every
    # other kind is taken off first, with room for kinds that PyAV has no name for.
    wanted = cast(int, Type[name].value)
    others = (("sidedata", f"mode=delete:type={kind}") for kind in range(64) if kind != wanted)
    data = filtered(frame, *others).side_data.get(name)
    return None if data is None else bytes(data)


def orientation_of(frame: av.VideoFrame) -> Orientation:
    """`frame.rotation` cannot tell a mirrored picture from a turned one, so this reads the display matrix."""
    matrix = side_data_of(frame, "DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
    if abs(b) + abs(c) > abs(a) + abs(d):
        return Orientation(True, b < 0, c < 0)
    return Orientation(False, d < 0, a < 0)


def crop_of(stream: av.VideoStream, stored: tuple[int, int]) -> Crop | None:
    """Returns the clean aperture or Matroska's pixel crop, which PyAV gives only in its text dump of the file."""
    description = dump_of(stream.container)
    own = re.search(rf"^ +Stream #0:{stream.index}\b.*(\n {{4}}.*)*", description, re.MULTILINE)
    if not (margins := own and re.search(r"^ +Frame [Cc]ropping: (\d+)/(\d+)/(\d+)/(\d+)$", own[0], re.MULTILINE)):
        return None
    left, right, top, bottom = map(int, margins.groups())
    size = stored[0] - left - right, stored[1] - top - bottom
    return Crop(*size, left, top) if min(size) > 0 and size != stored else None


def filtered(frame: av.VideoFrame, *filters: tuple[str, str]) -> av.VideoFrame:
    """The frame after these filters of FFmpeg's, each given as a name and its arguments."""
    graph = graph_for(frame, *filters)
    graph.vpush(frame)
    return graph.vpull()


def graph_for(frame: av.VideoFrame, *filters: tuple[str, str]) -> av.filter.Graph:
    """Returns a chain of filters for frames like this one."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1))
    graph.link_nodes(source, *(graph.add(*given) for given in filters), graph.add("buffersink")).configure()
    return graph
