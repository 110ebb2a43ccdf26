"""Gives packets stamps that mean the same in a scan and in a later decode."""

import av

from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Key

# In a broadcast stream, a larger step forward is a break in the recording, not a frame that was held.
_LONGEST_GAP = 10 * SECOND
_DEFAULT_RATE = 25


class Clock:
    def __init__(self, media: Media, stream: av.VideoStream, by_decode_time: bool) -> None:
        base = stream.time_base
        self._scale = (base.numerator * SECOND, base.denominator) if base else (1, 1)
        self._by_decode_time = by_decode_time
        self._untimed = bool(media.flags & av.format.Flags.no_timestamps)
        self._may_jump = bool(media.flags & av.format.Flags.ts_discont)
        self._period = round(SECOND / (stream.codec_context.framerate or stream.guessed_rate or _DEFAULT_RATE))
        self._offset = 0
        self._last_decoded: int | None = None
        self.end: int | None = None
        """When the latest frame so far leaves the screen."""

    def ticks(self, packet: Packet) -> int | None:
        if self._untimed:
            return None
        return packet.dts if self._by_decode_time else packet.pts

    def stamp(self, packet: Packet) -> int | None:
        """Call it once a packet, in order. None for a packet whose time cannot be known."""
        ticks = self.ticks(packet)
        if ticks is not None:
            if self._may_jump:
                self._close_gap(ticks, packet)
            stamp = self.microseconds(ticks) + self._offset
        elif self._by_decode_time:
            stamp = self.end or 0
        else:
            return None
        if not packet.is_discard:
            end = stamp + (self.microseconds(packet.duration or 0) or self._period)
            self.end = end if self.end is None else max(self.end, end)
        return stamp

    def stamp_sound(self, packet: Packet) -> int | None:
        """Sound moves with the picture around it. None for sound from the other side of a break."""
        if packet.pts is None:
            return None
        stamp = round(packet.pts * packet.time_base * SECOND) + self._offset
        astray = self._may_jump and self.end is not None and abs(stamp - self.end) > _LONGEST_GAP
        return None if astray else stamp

    def resume(self, key: Key, packet: Packet) -> None:
        """After a seek: `packet` is that key, and is stamped next."""
        ticks = self.ticks(packet)
        self._offset = 0 if ticks is None else key.stamp - self.microseconds(ticks)
        self._last_decoded = None
        self.end = key.stamp

    def microseconds(self, ticks: int) -> int:
        numerator, denominator = self._scale
        return (ticks * numerator + denominator // 2) // denominator

    def _close_gap(self, ticks: int, packet: Packet) -> None:
        if packet.dts is None:
            return
        decoded = self.microseconds(packet.dts)
        # A new recording starts with a keyframe. Between them, a small step back is only jitter.
        least = 0 if packet.is_keyframe else -SECOND // 2
        if self._last_decoded is not None and not least <= decoded - self._last_decoded <= _LONGEST_GAP:
            self._offset = (self.end or 0) - self.microseconds(ticks)
        self._last_decoded = decoded
