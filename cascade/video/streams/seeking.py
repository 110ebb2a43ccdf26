"""Seeks to a keyframe, by timestamp or by byte offset, whichever the container supports."""

from collections import deque
from collections.abc import Iterator
from itertools import chain

import av

from cascade.video.clock import Clock
from cascade.video.media import Media, Packet
from cascade.video.scans import Key

# Where frames straddle a file's blocks, the parser needs some bytes before the keyframe to synchronise.
_RUN_UPS = (0, 1 << 11, 1 << 16, 1 << 20)
_MOST_SOUND_AHEAD = 1024


def seek(
    media: Media, clock: Clock, key: Key, restarts: bool, video: av.VideoStream, *sound: av.AudioStream
) -> Iterator[Packet] | None:
    """The packets from the key on, with the clock set to it. None where the container always lands past it."""
    by_byte = media.seeks_by_byte or (restarts and media.format.endswith("flv"))
    goal = key.position if by_byte else key.ticks
    for run_up in _RUN_UPS if by_byte else (0,):
        try:
            target = max(0, goal - run_up) if by_byte else goal
            media.container.seek(target, stream=video, unsupported_byte_offset=by_byte)
        except av.FFmpegError:
            return None
        packets = media.packets(video, *sound)
        ahead: deque[Packet] = deque(maxlen=_MOST_SOUND_AHEAD)  # Sound may be stored before its picture.
        for packet in packets:
            if packet.stream in sound:
                ahead.append(packet)
                continue
            place = packet.pos if by_byte else clock.ticks(packet)
            if place == goal and packet.is_keyframe and (packet.pos == key.position or not restarts):
                clock.resume(key, packet)
                return chain(ahead, [packet], packets)
            if place is not None and place > goal and (by_byte or packet.is_keyframe):
                break
    return None
