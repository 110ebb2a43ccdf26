"""Gives each packet a *stamp*: its time in microseconds, with breaks closed, the same in a scan and in a decode."""

import av

from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Key

# In a broadcast stream, a larger step forward is a break in the recording, not a frame that was held.
_LONGEST_GAP = 10 * SECOND
# In any other file a frame may be held for long, but a larger step than this means that the clock was reset.
_LONGEST_PAUSE = 12 * 3600 * SECOND
_JITTER = SECOND // 20
_DEFAULT_RATE = 25


class Clock:
    def __init__(self, media: Media, stream: av.VideoStream, by_decode_time: bool) -> None:
        base = stream.time_base
        self._scale = (base.numerator * SECOND, base.denominator) if base else (1, 1)
        self._by_decode_time = by_decode_time
        self._untimed = bool(media.flags & av.format.Flags.no_timestamps)
        self._may_jump = bool(media.flags & av.format.Flags.ts_discont)
        self._period = round(SECOND / (stream.codec_context.framerate or stream.guessed_rate or _DEFAULT_RATE))
        # Matroska has no decoding times. Those that FFmpeg works out are only sure to rise from keyframe to keyframe.
        self._restarts_at_keys = media.format == "matroska"
        self.offset = 0
        """What is added to the file's own times, to close the breaks so far."""
        self._highest: int | None = None
        self._last_decoded: int | None = None
        self.end: int | None = None
        """When the latest frame so far leaves the screen."""

    def ticks(self, packet: Packet) -> int | None:
        if self._untimed:
            return None
        return packet.dts if self._by_decode_time else packet.pts

    def stamp(self, packet: Packet) -> int | None:
        """Returns the packet's stamp, or None if its time cannot be known. Call it once for each packet, in order."""
        ticks = self.ticks(packet)
        if ticks is not None:
            self._close_break(self.microseconds(ticks), packet)
            stamp = self.microseconds(ticks) + self.offset
        elif self._by_decode_time:
            stamp = self.end or 0
        else:
            return None
        if not packet.is_discard:
            end = stamp + self.length(packet)
            self.end = end if self.end is None else max(self.end, end)
        return stamp

    def length(self, packet: Packet) -> int:
        length = self.microseconds(packet.duration or 0)
        return length if 0 < length <= _LONGEST_PAUSE else self._period

    def stamp_sound(self, packet: Packet) -> int | None:
        """Stamps an audio packet with the video's offset. Returns None for one from the other side of a break."""
        if packet.pts is None:
            return None
        stamp = round(packet.pts * packet.time_base * SECOND) + self.offset
        breaks = self._may_jump or self.offset != 0
        astray = breaks and self.end is not None and abs(stamp - self.end) > _LONGEST_GAP
        return None if astray else stamp

    def resume(self, key: Key, packet: Packet) -> None:
        """Resets the clock after a seek. `packet` is that key's packet, and must be stamped next."""
        ticks = self.ticks(packet)
        self.offset = 0 if ticks is None else key.stamp - self.microseconds(ticks)
        self._last_decoded = self._highest = None
        self.end = key.stamp

    def microseconds(self, ticks: int) -> int:
        numerator, denominator = self._scale
        return (ticks * numerator + denominator // 2) // denominator

    def _close_break(self, shown: int, packet: Packet) -> None:
        if packet.is_discard:
            return
        decoded = None if packet.dts is None else self.microseconds(packet.dts)
        step = 0 if decoded is None or self._last_decoded is None else decoded - self._last_decoded
        if self._is_break(step, 0 if self._highest is None else shown - self._highest, packet.is_keyframe):
            self.offset, self._highest = (self.end or 0) - shown, None
        self._highest = shown if self._highest is None else max(self._highest, shown)
        self._last_decoded = self._last_decoded if decoded is None else decoded

    def _is_break(self, step: int, ahead: int, is_keyframe: bool) -> bool:
        """`step` is the change in DTS since the last packet, and `ahead` the change in PTS since the latest frame."""
        # A new recording starts with a keyframe. Between them, a small step back is only jitter.
        back = step < (0 if is_keyframe else -SECOND // 2)
        if self._may_jump:
            return back or step > _LONGEST_GAP
        restart = back and ahead < -_JITTER and (is_keyframe or not self._restarts_at_keys)
        return restart or abs(ahead) > _LONGEST_PAUSE
