"""Makes whole pictures of interlaced frames, with the lines of both fields wherever nothing moves."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

import av

from cascade.video.headers.geometry import graph_for

# Each frame stays one frame, which shows the moment of its first field.
_FILTER = "bwdif", "mode=send_frame:parity=auto:deint=interlaced"
_SMALLEST_SIDE = 8


class Shown(NamedTuple):
    stamp: int
    frame: av.VideoFrame
    pixel_aspect: Fraction | None


def deinterlaced(frames: Iterable[Shown]) -> Iterator[Shown]:
    # A filter is set up for frames of one size and format, and a broadcast may change both.
    for _, alike in groupby(frames, lambda it: (it.frame.width, it.frame.height, it.frame.format.name)):
        yield from _of_one_size(alike)


def _of_one_size(frames: Iterator[Shown]) -> Iterator[Shown]:
    graph: av.filter.Graph | None = None
    waiting: deque[Shown | None] = deque()  # The filter holds a frame back until it has seen the next.
    for number, shown in enumerate(frames, 1):
        has_fields = shown.frame.interlaced_frame and min(shown.frame.width, shown.frame.height) >= _SMALLEST_SIDE
        if graph is None and not has_fields:
            yield shown
            continue
        if graph is None:
            # The filter makes its first picture from one field alone, so it gets a copy first, which is then dropped.
            graph, shown.frame.pts = graph_for(shown.frame, _FILTER), 0
            waiting.append(None)
            graph.vpush(shown.frame)
        shown.frame.pts = number
        waiting.append(shown)
        graph.vpush(shown.frame)
        yield from _finished(graph, waiting)
    if graph:
        graph.vpush(None)
        yield from _finished(graph, waiting)


def _finished(graph: av.filter.Graph, waiting: deque[Shown | None]) -> Iterator[Shown]:
    with suppress(av.BlockingIOError, av.EOFError):
        while waiting:
            frame = graph.vpull()
            if shown := waiting.popleft():
                yield shown._replace(frame=frame)
