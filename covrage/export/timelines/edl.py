"""CMX 3600 edit decision lists, which count every clip at one frame rate.

The adapter lays out the events. It writes no sound and no FCM lines, and calls every timecode at 29.97 drop-frame.
So it is given a whole-number rate, and each event's first line is then corrected.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import opentimelineio as otio

from covrage.export.timelines.shots import Shot, Written, leading
from covrage.export.timelines.timecodes import frames_of, is_drop_frame, standard_rate
from covrage.export.timelines.tracks import frame_range, gap, timeline_of

_TIMECODE = r"[0-9]{2}[:;][0-9]{2}[:;][0-9]{2}[:;][0-9]{2}"
_EVENT = re.compile(rf"([0-9]{{1,6}})\s.*\s({_TIMECODE})\s+({_TIMECODE})\s+({_TIMECODE})\s+({_TIMECODE})")
# The format has no field for its frame rate, so each event has it in a comment.
_RATE = "FRAME RATE: "
_MODES = {True: "FCM: DROP FRAME", False: "FCM: NON-DROP FRAME"}


@dataclass(frozen=True)
class _List:
    """A list as far as it is written."""

    rate: float
    record_drops: bool
    source_drops: bool
    """What the last FCM line says."""
    last_event: int = 0
    end: int = 0


def write(name: str, shots: Sequence[Shot]) -> Written:
    first = leading(shots)
    drops = is_drop_frame(first.timecode, rate := standard_rate(first.rate))
    lines = [f"TITLE: {name}", _MODES[drops], *_events(shots, _List(rate, drops, drops)), ""]
    return Written("\n".join(lines).encode(), _warnings(shots, rate))


def append(existing: bytes, shots: Sequence[Shot]) -> Written:
    # DOS programs end a file with Ctrl-Z. The names may be in any encoding, and only ASCII is looked for.
    existing = existing.rstrip(b"\x1a")
    lines = [line.strip().decode("latin-1") for line in existing.removeprefix(b"\xef\xbb\xbf").splitlines()]
    events = []
    for number, line in enumerate(lines, 1):
        if re.match("[0-9]", line):
            if not (event := _EVENT.fullmatch(" ".join(line.split()))):
                raise ValueError(f"line {number} is not an event of a CMX 3600 EDL")
            events.append(event)
    if not events and not any(line.startswith("TITLE:") for line in lines):
        raise ValueError("it is not a CMX 3600 EDL")
    if not shots:
        return Written(existing, [])

    stated = re.findall(rf"^\* {_RATE}([1-9][0-9](?:\.[0-9]+)?)$", "\n".join(lines), re.MULTILINE)
    rate = standard_rate(float(stated[-1]) if stated else leading(shots).rate)
    modes = ["NON" not in line for line in lines if line.startswith("FCM")] or [False]
    ends = [event[5] for event in events]
    drops = modes[0] or any(";" in end for end in ends)
    highest = max((int(timecode[-2:]) for event in events for timecode in event.group(4, 5)), default=0)
    if highest >= round(rate) or (drops and round(rate) % 30):
        raise ValueError(f"its timecodes do not count at {_named(rate)} frames a second, as the picks do")
    end = max((frames_of(f"{end[:-3]};{end[-2:]}" if drops else end, rate) for end in ends), default=0)
    so_far = _List(rate, drops, modes[-1], max((int(event[1]) for event in events), default=0), end)
    newline = "\r\n" if b"\r\n" in existing else "\n"
    added = newline.join([*([] if existing.endswith(b"\n") else [""]), *_events(shots, so_far), ""])
    guess = f"the EDL does not state its frame rate, and is taken to have the first pick's, {_named(rate)}"
    return Written(existing + added.encode(), ([] if stated or not events else [guess]) + _warnings(shots, rate))


def _events(shots: Sequence[Shot], so_far: _List) -> list[str]:
    nominal = round(so_far.rate)
    timeline = timeline_of("", [gap(so_far.end, nominal), *(_clip(shot, so_far.rate) for shot in shots)])
    text = otio.adapters.write_to_string(timeline, "cmx_3600", rate=nominal, style="premiere", reelname_len=None)
    lines, waiting, source_drops = list[str](), enumerate(shots, so_far.last_event + 1), so_far.source_drops
    for line in text.splitlines():
        if not (event := _EVENT.fullmatch(line)):
            lines.append(line)
            continue
        number, shot = next(waiting)
        lines.append("")
        if is_drop_frame(shot.timecode, nominal) != source_drops:
            lines.append(_MODES[source_drops := not source_drops])
        source = [_timecode(frames_of(it, nominal), nominal, source_drops) for it in event.group(2, 3)]
        record = [_timecode(frames_of(it, nominal), nominal, so_far.record_drops) for it in event.group(4, 5)]
        lines.append(f"{number:03}  AX       {'AA/V' if shot.sound else 'V':5} C        {' '.join(source + record)}")
    return lines


def _clip(shot: Shot, rate: float) -> Any:
    # An editing program finds the source by its timecode, so that keeps its hours, minutes and seconds at any rate.
    own = standard_rate(shot.rate)
    begins = _timecode(shot.zero(own) + shot.frames(own)[0], round(own), is_drop_frame(shot.timecode, own))
    used = frame_range(frames_of(begins, rate, own), shot.frames(rate)[1], round(rate))
    # The adapter turns each backslash into a slash, which is right only on Windows.
    address = shot.uri() if "\\" in shot.path.as_posix() else shot.address()
    notes = {"cmx_3600": {"comments": [_RATE + _named(rate)]}}
    return otio.schema.Clip(shot.name, otio.schema.ExternalReference(address), used, notes)


def _timecode(frames: int, nominal: int, drops: bool) -> str:
    rate = nominal * 1000 / 1001 if drops else nominal
    return str(otio.opentime.RationalTime(frames, rate).to_timecode(rate, drops))


def _named(rate: float) -> str:
    return f"{rate:.5g}"


def _warnings(shots: Sequence[Shot], rate: float) -> list[str]:
    others = {it.name: it.rate for it in shots if not it.is_still and not math.isclose(it.rate, rate, rel_tol=1e-4)}
    return [
        f"{name} has {_named(own)} frames a second, and the EDL counts {_named(rate)}; .otio and .xml can mix rates"
        for name, own in others.items()
    ] + [
        f"the timecode of {name} passes midnight, which some programs refuse in an EDL; .otio and .xml can hold it"
        for name in dict.fromkeys(it.name for it in shots if _passes_midnight(it))
    ]


def _passes_midnight(shot: Shot) -> bool:
    own = standard_rate(shot.rate)
    first, count = shot.frames(own)
    midnight = frames_of("24:00:00;00" if is_drop_frame(shot.timecode, own) else "24:00:00:00", own)
    return 0 < midnight - shot.zero(own) - first <= count
