"""Turns the words that a model heard into a transcript, with a cue for each sentence."""

import re
from bisect import bisect_left, insort
from collections import Counter, defaultdict
from dataclasses import dataclass
from difflib import SequenceMatcher

from cascade.gallery.transcribing.windows import Window
from cascade.models.transcriber import Heard
from cascade.transcripts import Cue, Transcript, Word

_SENTENCE_END = re.compile(r"(?<!\bMr)(?<!\bMrs)(?<!\bMs)(?<!\bDr)[.!?。！？؟।]\W*$")
# A model may leave out the punctuation, so a long pause or a long time ends a sentence too.
_PAUSE_SECONDS, _LONGEST_SECONDS = 2, 20
# Two microphones hear one sentence a little differently, and at slightly different times.
_SAME_SHARE, _SLACK_SECONDS, _LEAST_RUN = 0.7, 1, 3


@dataclass
class Sentence:
    track: int
    language: str | None
    words: list[Word]
    """Each has the space before it, if there is one."""

    @property
    def text(self) -> str:
        return "".join(word.text for word in self.words).strip()

    def ends_before(self, word: Word) -> bool:
        first, last = self.words[0], self.words[-1]
        is_late = word.start - last.end > _PAUSE_SECONDS or word.start - first.start > _LONGEST_SECONDS
        return is_late or bool(_SENTENCE_END.search(last.text))


def sentences_of(window: Window, heard: Heard) -> list[Sentence]:
    sentences: list[Sentence] = []
    for text, start, end in heard.words:
        if text.strip():
            word = Word(*window.in_video(start, end), text)
            if not sentences or sentences[-1].ends_before(word):
                sentences.append(Sentence(window.utterances[0].track, heard.language, []))
            sentences[-1].words.append(word)
    return [sentence for sentence in sentences if _letters(sentence.words)]


def transcript_of(sentences: list[Sentence]) -> Transcript:
    """Its language is the one that most words were heard in."""
    cues, languages = [], Counter[str | None]()
    for sentence in _without_repeats(sentences):
        words = tuple(Word(word.start, word.end, word.text.strip()) for word in sentence.words)
        start, end = min(word.start for word in words), max(word.end for word in words)
        cues.append(Cue(start=start, end=end, text=sentence.text, words=words))
        languages[sentence.language] += len(words)
    return Transcript(
        cues=tuple(cues), origin="speech", language=max(languages, key=languages.__getitem__, default=None)
    )


def _without_repeats(sentences: list[Sentence]) -> list[Sentence]:
    """Leaves out a sentence if an earlier track says the same at the same time."""
    kept: list[Sentence] = []
    said: defaultdict[int, list[Word]] = defaultdict(list)
    for sentence in sorted(sentences, key=lambda sentence: sentence.track):
        if not any(_is_among(words, sentence) for track, words in said.items() if track != sentence.track):
            kept.append(sentence)
            for word in sentence.words:
                insort(said[sentence.track], word, key=_start)
    return kept


def _is_among(words: list[Word], sentence: Sentence) -> bool:
    times = sentence.words[0].start - _SLACK_SECONDS, sentence.words[-1].end + _SLACK_SECONDS
    first, last = (bisect_left(words, time, key=_start) for time in times)
    letters = _letters(sentence.words)
    runs = SequenceMatcher(None, letters, _letters(words[first:last]), autojunk=False).get_matching_blocks()
    return sum(run.size for run in runs if run.size >= min(_LEAST_RUN, len(letters))) >= _SAME_SHARE * len(letters)


def _letters(words: list[Word]) -> str:
    return "".join(filter(str.isalnum, "".join(word.text for word in words).casefold()))


def _start(word: Word) -> float:
    return word.start
