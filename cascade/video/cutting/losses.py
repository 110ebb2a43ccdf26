"""Says what a cut lacks of its original, beyond what encoding any clip again changes."""

from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np

from cascade.video.headers.boxes import sample_entries
from cascade.video.media import File, Media
from cascade.video.scans import FIELD, Scan

_VIDEO_ENTRIES = (b"avc1", b"hvc1", b"hev1", b"av01", b"vp09")


def losses(part: Scan, written: Sequence[int], projection: bytes, progress: Callable[[], None]) -> list[str]:
    """`written` are the stamps of the cut's frames, and `projection` the boxes that it was given."""
    found = []
    if missing := _missing_frames(part, written):
        found.append(f"the video is damaged: {missing} of the clip's frames could not be decoded")
    if part.track.by_pillow:
        return found
    with closing(Media(part.path, progress, part.track.max_pixels)) as media:
        streams, main = media.container.streams, media.main_video()
        if not all(track.codec_context for track in streams.audio):
            found.append("a sound track is left out of the clip, as its format cannot be decoded")
        sizes = [(track.width, track.height) for track in streams.video if track.codec_context and track.frames > 1]
        if sizes.count((main.width, main.height)) > 1:
            found.append("the clip has only one of the video's picture tracks, so any 360° or 3D view is lost")
        elif media.format == "mov" and b"sv3d" not in projection and _states_projection(part):
            found.append("the 360° projection is lost in the clip, as it is of a kind that cannot be copied")
    return found


def _missing_frames(part: Scan, written: Sequence[int]) -> int:
    stamps, have = part.track.timeline.stamps, np.sort(written)
    since_written = stamps - have[np.maximum(have.searchsorted(stamps, "right") - 1, 0)]
    return int(np.count_nonzero(np.abs(since_written) > (FIELD if part.track.interlaced else 0)))


def _states_projection(part: Scan) -> bool:
    """FFmpeg passes over the projections that it does not know, such as the mesh of a VR180 camera."""
    with closing(File(part.path)) as file:
        for kind in _VIDEO_ENTRIES:
            if boxes := next(sample_entries(file.stream, file.size, kind), None):
                file.stream.seek(boxes[-1].content)
                return b"sv3d" in file.stream.read(min(boxes[-1].end - boxes[-1].content, 1 << 16))
    return False
