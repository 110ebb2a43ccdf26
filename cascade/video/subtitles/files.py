"""Reads SubRip, WebVTT and SubStation files.

pysubs2 reads each cue. It is given them one at a time, because it would take a damaged time, a cue's name or a note for
words of the cue before, and names no line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cascade.common.textfiles import decode
from cascade.errors import InputError
from cascade.video.subtitles.captions import Caption, is_telemetry, spoken

_TIME = r"(\d{1,2}:)?(\d{1,2}:[0-5]?\d)(?:[.,:](\d{1,3})\d*)?"
_TIMING = re.compile(rf"\s*{_TIME}\s*(?:-+ ?>|--&gt;|[–—]>)\s*{_TIME}(?:\s.*)?")
_MEANT_AS_TIMING = re.compile(r"\s*-?\w*:\w*:\w*[.,]\w|[^>]*:[^>]*--? ?>\s*-?\w*:|\s*\S*\d\S*\s*-->")
_SUBSTATION = re.compile(r"^[ \t]*(?:\[(?:Script Info|Events)\]|Dialogue:)", re.IGNORECASE | re.MULTILINE)
_NOT_A_CUE = re.compile(r"(?:WEBVTT|NOTE|STYLE|REGION)(?:\s|\Z)")
# Outside SubStation, braces and backslashes are text, except in tags such as `{\an8}` and `{y:i}`. Colons are escaped
# too, as pysubs2 takes any line with two times for a cue's start.
_LITERAL = re.compile(r"(\{(?:\\|[A-Za-z]:)[^{}]*\}|\\[Nh](?![a-z]{2}))|[{}\\:]")
_SUBSTATION_FIELDS = ("layer", "start", "end", "style", "name", "marginl", "marginr", "marginv", "effect", "text")

_Cue = tuple[int, str, str]
"""The number of its first line, that line, and the cue in the form that pysubs2 reads, or nothing if it is damaged."""


@dataclass(frozen=True)
class Subtitles:
    captions: list[Caption]
    warning: str = ""
    """What had to be left out. It begins with the file's name."""


def read_subtitles(name: str, data: bytes) -> Subtitles:
    """Goes by the content, not the ending. Raises `InputError`, which begins with `name`, if nothing can be read."""
    import pysubs2

    text = decode(Path(name), data)
    if not text.strip():
        raise InputError(f"{name}, line 1: the file is empty")
    is_substation = _SUBSTATION.search(text) is not None
    lines, captions, faults = text.split("\n"), [], []
    for number, line, cue in _events(lines) if is_substation else _cues(lines):
        try:
            event = pysubs2.SSAFile.from_string(cue, "ass" if is_substation else "srt", keep_html_tags=True)[0]
        except (ValueError, IndexError):
            faults.append(f"{name}, line {number}: {line.strip()[:70]!r} does not give a cue's times")
            continue
        if event.end < event.start:
            faults.append(f"{name}, line {number}: the cue ends before it starts")
        else:
            captions.append(Caption(event.start / 1000, event.end / 1000, event.text.replace("&#58;", ":")))
    if faults and not captions:
        raise InputError(faults[0])
    if is_telemetry(captions):
        raise InputError(f"{name} holds a camera's readings, not speech")
    others = f", and {len(faults) - 1:,} more" if len(faults) > 1 else ""
    return Subtitles(spoken(captions), f"{faults[0]}; that cue is left out{others}" if faults else "")


def _events(lines: list[str]) -> Iterator[_Cue]:
    """Yields the dialogue of a SubStation file, with its fields in the usual order. Styles and fonts are not read."""
    fields: list[str] = list(_SUBSTATION_FIELDS)
    for number, line in enumerate(lines, 1):
        kind, _, rest = line.strip().partition(":")
        if kind.lower() == "format" and "start" in (named := [field.strip() for field in rest.lower().split(",")]):
            fields = [*named[:-1], "text"]
        elif kind.lower() == "dialogue":
            values = dict(zip(fields, rest.split(",", len(fields) - 1), strict=False))
            is_whole = values.keys() >= {"start", "end", "text"}
            yield number, line, "Dialogue: 0,{start},{end},,,0,0,0,,{text}".format_map(values) if is_whole else ""


def _cues(lines: list[str]) -> Iterator[_Cue]:
    """Yields the cues of a SubRip or WebVTT file."""
    first = next(number for number, line in enumerate(lines) if line.strip())
    is_webvtt = lines[first].lstrip().startswith("WEBVTT")
    starts = [number for number in range(len(lines)) if _starts_cue(lines, number, is_webvtt)]
    if not starts and not is_webvtt:
        yield first + 1, lines[first], ""
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
        if not (timing := _TIMING.fullmatch(lines[start])):
            yield start + 1, lines[start], ""
            continue
        times = (f"{h or '0:'}{rest},{ms or 0}" for h, rest, ms in (timing.groups()[:3], timing.groups()[3:]))
        body = _body(lines[start + 1 : stop], is_webvtt, is_last=stop == len(lines))
        # In one line, a number at the end is not taken for that of the next cue.
        text = _LITERAL.sub(lambda found: found[1] or f"&#{ord(found[0])};", "\n".join(body)).replace("\n", "\\N")
        yield start + 1, lines[start], " --> ".join(times) + "\n" + text


def _starts_cue(lines: list[str], number: int, is_webvtt: bool) -> bool:
    """Whether the line gives times, or stands where they must be."""
    line = lines[number][:200]
    if not line.strip():
        return False
    if _TIMING.fullmatch(line):
        return True
    above = [line.strip() for line in ["", "", *lines[max(number - 2, 0) : number]][-2:]]
    follows_number = not above[0] and above[1].isdecimal()
    if _MEANT_AS_TIMING.match(line):
        return "->" in line or follows_number or not above[1]
    return follows_number and (not is_webvtt or "-->" in line)


def _body(lines: list[str], is_webvtt: bool, *, is_last: bool) -> list[str]:
    """Returns a cue's text, given the lines up to the next cue's times."""
    if not is_last and lines and lines[-1].strip():
        is_name = is_webvtt and len(lines) > 1 and not lines[-2].strip()
        if is_name or (len(lines) > 1 and lines[-1].strip().isdecimal()):
            lines = lines[:-1]
    body, after_gap, in_note = [], False, False
    for line in lines:
        if not line.strip():
            after_gap, in_note = True, False
            continue
        in_note = in_note or (is_webvtt and after_gap and _NOT_A_CUE.match(line) is not None)
        after_gap = False
        if not in_note:
            body.append(line)
    return body
