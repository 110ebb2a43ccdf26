"""Turns captions as they are shown into the words that are spoken."""

import html
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

# A caption that is shown for no longer than this is a step of an animation.
_FLASH_SECONDS = 0.05
# After a longer pause, the same words are said again.
_LONGEST_ROLL_GAP = 3

_TIME_TAG = re.compile(r"<(?:(\d{1,4}):)?(\d\d):(\d\d\.\d{3})>")
# In SubStation, what follows `{\p1}` is a vector drawing, up to `{\p0}`.
_OVERRIDE = re.compile(r"(?<!\\)(\{[^{}]*\})")
_DRAWING_SCALE = re.compile(r"\\p(\d)")
# Ruby text is a second spelling of the word before it.
_RUBY = re.compile(r"<r[tp]\b[^<>]*>[^<]*", re.IGNORECASE)
_BREAK = re.compile(r"\\n|<br ?/?>", re.IGNORECASE)
_TAG = re.compile(r"</? ?(?:[bius]|font\b[^<>]*) ?>|</?[a-z][^<>]*>", re.IGNORECASE)
_ENTITY = re.compile(r"&#?\w{1,10};")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2066-\u2069\ufeff♩♪♫♬\x00-\x1f\x7f]")
_TURN = re.compile(r"(?:^|(?<=\s))>{2,3}\s*|^[-–—]\s*(?=\D)")
# These describe a sound or name a speaker: `[Music]`, `(LAUGHS)`, and `(sighs)` at the start of a line.
_DESCRIPTION = re.compile(
    r"(?<![A-Za-z0-9])\[ ?[^\W\d][\w ,.'’-]*\]:?|\([A-Z][A-Z ,.'-]{4,}\):?|^[(（][^\W\d][\w ,.'’-]*[)）]:?"
)
_SPEAKER = re.compile(r"([^\W\d][\w.'’#-]*(?: [\w.'’#()-]+){0,3}): +(?=\S)")
# Drones and action cameras write their settings and position as subtitles, many times a second.
_TELEMETRY = re.compile(r"\b(?:FrameCnt|SrtCnt) ?:|\[iso ?:|\b(?:GPS|HOME) ?\(-?\d|\bISO:? ?\d+,? (?:Shutter|EV)")


class Caption(NamedTuple):
    start: float
    end: float
    text: str
    words: tuple["Caption", ...] = ()
    """Each word of the text, if the file gives times within the caption."""


class TextTracks(NamedTuple):
    """The subtitles inside a video."""

    tracks: list[tuple[str, str | None, list[Caption]]]
    """Each one's name, such as `track 1`, its language and its captions."""
    warnings: list[str]
    """Each begins with a track's name."""


class _Shown(NamedTuple):
    start: float
    end: float
    lines: list[str]
    times: list[tuple[float, int]]
    """For each time that WebVTT gives within the text, the number of words that follow it."""


def is_telemetry(captions: Sequence[Caption]) -> bool:
    sample = captions[:20]
    return 2 * sum(_TELEMETRY.search(caption.text) is not None for caption in sample) > len(sample)


def spoken(captions: Iterable[Caption]) -> list[Caption]:
    """Takes captions with SubStation or HTML markup, and returns plain text in the order of time."""
    shown = _without_speakers([_plain(caption) for caption in sorted(captions, key=lambda caption: caption.start)])
    # SubStation draws outlines and shadows as further layers of the same text.
    shown = list({(round(one.start, 1), *one.lines, one.end): one for one in shown if one.lines}.values())
    repeats = [0, *(_repeated(before, after) for before, after in pairwise(shown))]
    mostly_rolls = 2 * sum(map(bool, repeats)) > len(shown) - 1
    said: list[Caption] = []
    for number, one in enumerate(shown):
        # One caption that begins as the last one ended is chance, unless its neighbours do so too.
        rolls = mostly_rolls or _is_flash(one) or sum(map(bool, repeats[max(number - 1, 0) : number + 2])) > 1
        if words := " ".join(one.lines)[repeats[number] if rolls else 0 :].split():
            said.append(Caption(one.start, one.end, " ".join(words), _timed(one, words) if one.times else ()))
    return said


def _plain(caption: Caption) -> _Shown:
    parts, is_drawing = [], False
    for number, part in enumerate(_OVERRIDE.split(caption.text)):
        if number % 2 == 0:
            parts.append("" if is_drawing else part)
        elif scales := _DRAWING_SCALE.findall(part):
            is_drawing = scales[-1] != "0"
    text = _BREAK.sub("\n", "".join(parts)).replace("\\h", " ").replace("\\{", "{").replace("\\}", "}")
    text = _TAG.sub("", _RUBY.sub("", text))
    times, words_after = [], 0
    for tag, following in reversed(list(pairwise([*_TIME_TAG.finditer(text), None]))):
        assert tag
        words_after += len(text[tag.end() : following.start() if following else None].split())
        times.append((3600 * int(tag[1] or 0) + 60 * int(tag[2]) + float(tag[3]), words_after))
    lines = (_plain_line(line) for line in _TIME_TAG.sub("", text).split("\n"))
    return _Shown(caption.start, caption.end, [line for line in lines if line], times[::-1])


def _plain_line(line: str) -> str:
    line = _INVISIBLE.sub(" ", _ENTITY.sub(lambda entity: html.unescape(entity[0]), line))
    has_turn = line.lstrip().startswith(">>")
    line = " ".join(_DESCRIPTION.sub(" ", _TURN.sub("", " ".join(line.split()))).split())
    # Where all is in capitals, as in broadcasts, only `>>` tells a speaker's name from words.
    speaker = _SPEAKER.match(line)
    if speaker and (has_turn or (speaker[1].isupper() and len(speaker[1]) > 1 and not line.isupper())):
        return line[speaker.end() :]
    return line


def _without_speakers(shown: list[_Shown]) -> list[_Shown]:
    """Removes the names that meeting software writes before nearly every caption."""
    speakers = [_SPEAKER.match(one.lines[0]) if one.lines else None for one in shown]
    names = Counter(speaker[1] for speaker in speakers if speaker)
    if names.total() < 0.8 * len(shown) or len(names) == names.total():
        return shown
    return [
        one._replace(lines=[one.lines[0][speaker.end() :], *one.lines[1:]]) if speaker else one
        for one, speaker in zip(shown, speakers, strict=True)
    ]


def _repeated(before: _Shown, after: _Shown) -> int:
    """Returns how many characters at the start of a caption may be left on the screen from the one before."""
    if after.start - before.end > _LONGEST_ROLL_GAP:
        return 0
    text = " ".join(after.lines)
    # No screen has more rows of captions than this.
    for first in range(max(len(before.lines) - 15, 0), len(before.lines)):
        kept = " ".join(before.lines[first:])
        if kept == text:
            has_scrolled = first > 0 and len(after.lines) < len(before.lines)
            if has_scrolled or _is_flash(after):
                return len(kept)
        # Scripts without spaces, from Thai on, grow letter by letter.
        elif text.startswith(kept) and (text[len(kept)] == " " or text[len(kept)] >= "\u0e00"):
            return len(kept)
    return 0


def _is_flash(one: _Shown) -> bool:
    return one.end - one.start <= _FLASH_SECONDS


def _timed(one: _Shown, words: list[str]) -> tuple[Caption, ...]:
    """Gives each word the times of the tags on either side of it."""
    marks = [(one.start, 0)]
    for time, words_after in one.times:
        if marks[-1][0] < time < one.end and marks[-1][1] <= len(words) - words_after:
            marks.append((time, len(words) - words_after))
    parts = pairwise([*marks, (one.end, len(words))])
    return tuple(Caption(start, end, word) for (start, first), (end, stop) in parts for word in words[first:stop])
