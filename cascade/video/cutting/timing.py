"""What an editing program needs to know of a file, from its header."""

import re
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction

from cascade.video.cutting.sound import main_sound
from cascade.video.cutting.spans import Timing
from cascade.video.media import Media
from cascade.video.scans import Scan

_USUAL_RATE = Fraction(25)
_TIMECODE = re.compile(r"[0-9]{2}:[0-9]{2}:[0-9]{2}[:;][0-9]{2,3}")


def read_timing(scan: Scan, progress: Callable[[], None]) -> Timing:
    if scan.track.by_pillow:
        return Timing(_USUAL_RATE, None, False)
    with closing(Media(scan.path, progress, scan.track.max_pixels)) as media:
        video, container = media.main_video(), media.container
        # The timecode is on QuickTime's video or data track, on MXF's container, and in capitals in Matroska.
        holders = [video.metadata, container.metadata, *(stream.metadata for stream in container.streams.data)]
        tags = [tag for holder in holders for tag in holder.items()]
        timecode = next((text for name, text in tags if name.lower() == "timecode" and _TIMECODE.fullmatch(text)), None)
        rate = video.guessed_rate or video.average_rate or _USUAL_RATE
        return Timing(Fraction(rate), timecode, main_sound(media) is not None)
