"""Cuts a transcript into overlapping windows, each of which is enough to find a phrase and to show its sentence."""

import json
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pydantic_core import from_json

from cascade.results import Passage
from cascade.spoken.folding import Term, folded_text, terms
from cascade.spoken.phrases import REACH, Match
from cascade.transcripts import Cue

Span = tuple[float, float]

# These sizes keep a window within one field of Milvus.
_PIECE_TERMS, _PIECE_CHARACTERS, _PART_CHARACTERS = 48, 500, 1500
_OWN_TERMS, _BEHIND_TERMS = 128, 40
# No phrase is found across a longer silence.
_SILENCE_SECONDS = 30
# A sentence does not go on after a longer pause, or further than this from the words that were found.
_PAUSE_SECONDS, _SENTENCE_SECONDS = 3, 20
# Words that reach less far than this into a clip are not said in it.
_EDGE_SECONDS = 0.25
_STOPS, _CLOSERS = ".!?…\u3002\uff01\uff1f\u061f\u0964\u06d4\u1362", "\"'»«\u201c\u201d\u2019\u300d\u300f"
_HAS_STOP = re.compile(rf"[{_STOPS}][{_CLOSERS})]*(\s|$)|[\u3002\uff01\uff1f]")
_ENDS_SENTENCE = re.compile(rf"[{_STOPS}\])♪][{_CLOSERS}]*$")
_WIDE = re.compile("[\u3000-\u30ff\u3400-\u9fff\uff00-\uffef]{2}")
_BLANKS = re.compile(r"[\s\x00-\x1f]+")


class Timing(NamedTuple):
    """When the terms from number `term` on are said, and the numbers of the clips that they are said in."""

    term: int
    start: float
    end: float
    first_clip: int
    main_clip: int
    last_clip: int


class _Piece(NamedTuple):
    """A cue, or a part of a long one."""

    text: str
    start: float
    end: float
    terms: list[Term]
    timings: list[Timing]


class _Shown(NamedTuple):
    """What a window keeps of a piece. Those before the window's own text have negative term numbers."""

    term: int
    text: str
    start: float
    end: float


@dataclass(frozen=True)
class Window:
    folded: str
    """The window's own terms, and then enough of the next window's to finish any phrase."""
    own: int
    """How many terms are its own. A match that begins later belongs to the next window."""
    cues: str
    """The text and the times, as JSON."""

    def timings(self, match: Match) -> list[Timing]:
        """Returns the timings of the terms that matched."""
        rows = self._decoded[1]

        def at(term: int) -> int:
            return bisect_right(rows, term, key=lambda row: row[0]) - 1

        return [Timing(*row) for first, last in match.ranges for row in rows[at(first) : at(last) + 1]]

    def passage(self, match: Match) -> tuple[str, Passage]:
        """Returns the whole sentences that hold the match, with their times."""
        pieces = [_Shown(*row) for row in self._decoded[0]]
        first, last = (bisect_right(pieces, it, key=lambda piece: piece.term) - 1 for it in (match.first, match.last))
        before, _ = _around(pieces[first], match.first)
        _, after = _around(pieces[last], match.last)
        # Without punctuation nothing tells where a sentence ends, and the cues stand for it.
        if any(_HAS_STOP.search(piece.text) for piece in pieces):
            first = first if _HAS_STOP.search(before) else _extended(pieces, first, -1)
            last = last if _HAS_STOP.search(after) else _extended(pieces, last, 1)
        text, places = "", dict[int, tuple[int, int]]()
        for piece in (shown := pieces[first : last + 1]):
            text += " " if text and not _WIDE.fullmatch(text[-1] + piece.text[0]) else ""
            for number, term in enumerate(terms(piece.text), piece.term):
                places[number] = len(text) + term.start, len(text) + term.end
            text += piece.text
        matched = [(places[first][0], places[last][1]) for first, last in match.ranges]
        start, end = min(piece.start for piece in shown), max(piece.end for piece in shown)
        return text, Passage(start=start, end=end, matched=_united(matched))

    @cached_property
    def _decoded(self) -> list[list[list]]:  # type: ignore[type-arg]
        return from_json(self.cues)  # type: ignore[no-any-return]


def windows(cues: Iterable[Cue], clips: Sequence[Span], duration: float) -> Iterator[Window]:
    """Holds only a window's worth of cues at a time. Cues that begin after the video has ended are left out."""
    behind, waiting, heard_until = list[_Piece](), list[_Piece](), 0.0

    def take(*, to_the_end: bool) -> Iterator[Window]:
        nonlocal behind, waiting
        while waiting:
            own = _leading(waiting, _OWN_TERMS)
            ahead = _leading(rest := waiting[len(own) :], REACH)
            if len(ahead) == len(rest) and not to_the_end:
                return
            yield _window(behind, own, ahead)
            behind, waiting = _leading(own[::-1], _BEHIND_TERMS)[::-1], rest
        behind = []

    for cue in cues:
        for piece in _pieces(cue, clips, duration) if cue.start < duration else ():
            yield from take(to_the_end=piece.start > heard_until + _SILENCE_SECONDS)
            waiting.append(piece)
            heard_until = max(heard_until, piece.end)
    yield from take(to_the_end=True)


def _leading(pieces: list[_Piece], least_terms: int) -> list[_Piece]:
    count = size = 0
    for taken, piece in enumerate(pieces, 1):
        count, size = count + len(piece.terms), size + len(piece.text)
        if count >= least_terms or size >= _PART_CHARACTERS:
            return pieces[:taken]
    return pieces[:]


def _window(behind: list[_Piece], own: list[_Piece], ahead: list[_Piece]) -> Window:
    shown, timings, term = [], [], -sum(len(piece.terms) for piece in behind)
    for piece in (*behind, *own, *ahead):
        shown.append(_Shown(term, piece.text, piece.start, piece.end))
        if term >= 0:
            timings += [(term + timing.term, *timing[1:]) for timing in piece.timings]
        term += len(piece.terms)
    folded = " ".join(folded_text(piece.terms) for piece in (*own, *ahead))
    cues = json.dumps([shown, timings], ensure_ascii=False, separators=(",", ":"))
    return Window(folded, sum(len(piece.terms) for piece in own), cues)


def _pieces(cue: Cue, clips: Sequence[Span], duration: float) -> Iterator[_Piece]:
    whole = _BLANKS.sub(" ", cue.text).strip()
    offsets, spans = _word_times(cue, whole)
    cuts = _cuts(whole)
    for begin, stop in zip(cuts, [*cuts[1:], len(whole)], strict=True):
        text = whole[begin:stop][: _PIECE_CHARACTERS + 100].rstrip()
        timings, last_span = list[Timing](), None
        for number, term in enumerate(found := terms(text)):
            span = spans[max(bisect_right(offsets, begin + term.start) - 1, 0)]
            if span != last_span:
                timings.append(_timing(number, span, clips, duration))
                last_span = span
        if found:
            start = min([timing.start for timing in timings] + [round(cue.start, 3)] * (begin == 0))
            end = max([timing.end for timing in timings] + [round(min(cue.end, duration), 3)] * (stop == len(whole)))
            yield _Piece(text, start, end, found, timings)


def _cuts(text: str) -> list[int]:
    """Returns where the pieces of a cue's text begin."""
    cuts, count = [0], 0
    for term in terms(text) if len(text) > _PIECE_TERMS else ():
        is_full = count >= (_PIECE_TERMS if term.separator == " " else REACH)
        if is_full or term.start - cuts[-1] >= _PIECE_CHARACTERS:
            cuts.append(term.start)
            count = 0
        count += 1
    return cuts


def _word_times(cue: Cue, text: str) -> tuple[list[int], list[Span]]:
    """Returns where each timed word begins in the text, and its times. Without any, the cue is one word."""
    offsets, spans, position = [], [], 0
    # The words may lack the text's punctuation or case, so they are found by their terms.
    found = terms(text) if cue.words else []
    letters = [term.folded for term in found]
    for word in cue.words:
        wanted = [term.folded for term in terms(word.text)]
        for number in range(position, min(position + REACH, len(found))) if wanted else ():
            if letters[number : number + len(wanted)] == wanted:
                offsets.append(found[number].start)
                spans.append((word.start, word.end))
                position = number + len(wanted)
                break
    return (offsets, spans) if spans else ([0], [(cue.start, cue.end)])


def _timing(term: int, span: Span, clips: Sequence[Span], duration: float) -> Timing:
    start, end = (min(time, duration) for time in span)
    edge = min(_EDGE_SECONDS, (end - start) / 4)
    first = min(bisect_right(clips, start + edge, key=lambda clip: clip[1]), len(clips) - 1)
    last = max(bisect_left(clips, end - edge, key=lambda clip: clip[0]) - 1, first)
    main = max(range(first, last + 1), key=lambda it: min(end, clips[it][1]) - max(start, clips[it][0]))
    return Timing(term, round(start, 3), round(end, 3), first, main, last)


def _around(piece: _Shown, term: int) -> tuple[str, str]:
    """Returns the piece's text before this term, and after it."""
    found = terms(piece.text)[term - piece.term]
    return piece.text[: found.start], piece.text[found.end :]


def _extended(pieces: list[_Shown], origin: int, step: int) -> int:
    """Goes from a piece, forward or backward, to the last one that has a part of the same sentence."""
    at = origin
    while 0 <= at + step < len(pieces):
        earlier, later = pieces[min(at, at + step)], pieces[max(at, at + step)]
        is_near = abs(pieces[at + step].start - pieces[origin].start) <= _SENTENCE_SECONDS
        if _ENDS_SENTENCE.search(earlier.text) or later.start - earlier.end > _PAUSE_SECONDS or not is_near:
            break
        at += step
        if _HAS_STOP.search(pieces[at].text):
            break
    return at


def _united(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    united = ranges[:1]
    for start, end in ranges[1:]:
        if start <= united[-1][1]:
            united[-1] = united[-1][0], max(end, united[-1][1])
        else:
            united.append((start, end))
    return united
