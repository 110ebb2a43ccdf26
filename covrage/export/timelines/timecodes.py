"""Frame rates and timecodes, as cameras and editing programs count them."""

import re

STANDARD_RATES = (24000 / 1001, 24.0, 25.0, 30000 / 1001, 30.0, 48.0, 50.0, 60000 / 1001, 60.0)


def standard_rate(rate: float) -> float:
    """The rate with SMPTE timecodes that is nearest to a whole multiple or fraction of this one: 60 for 120."""

    def misfit(standard: float) -> tuple[float, float]:
        ratio = max(standard / rate, rate / standard)
        return round(abs(ratio - round(ratio)) / ratio, 4), abs(standard - rate)

    return min(STANDARD_RATES, key=misfit)


def is_drop_frame(timecode: str | None, rate: float) -> bool:
    return ";" in (timecode or "") and round(rate) % 30 == 0


def frames_of(timecode: str, rate: float, counted_at: float | None = None) -> int:
    """The frames at `rate` before a timecode, whose last field may count at another rate.

    OpenTimelineIO's own reader refuses rates such as 100 and 120.
    """
    hours, minutes, seconds, frames = map(int, re.split("[:;]", timecode))
    nominal, minutes = round(rate), 60 * hours + minutes
    if counted_at:
        frames = frames * nominal // max(1, round(counted_at))
    # Drop-frame leaves out two numbers in thirty at the start of each minute, but for every tenth.
    dropped = nominal // 15 * (minutes - minutes // 10) if is_drop_frame(timecode, rate) else 0
    return (60 * minutes + seconds) * nominal + frames - dropped
