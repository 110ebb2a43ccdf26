"""The words that a search asks for: the keys that look them up, and where a folded text has them."""

import re
import zlib
from collections import Counter, deque
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from cascade.errors import InputError, LimitError
from cascade.spoken.folding import folded_text, terms, terms_before
from cascade.spoken.numbers import spellings

REACH = 64
"""The most terms in a phrase, and the most that its words may be scattered over."""
_MOST_CHARACTERS = 1000


class Match(NamedTuple):
    ranges: list[tuple[int, int]]
    """The numbers of the first and last term of each part that matched, in order."""

    @property
    def first(self) -> int:
        return self.ranges[0][0]

    @property
    def last(self) -> int:
        return max(last for _, last in self.ranges)


def keys_of(folded: str) -> list[int]:
    """Hashes each term, and each two terms in a row. A word with punctuation in it also counts as one term."""
    texts, endings = set[str](), set[str]()
    for word in folded.split():
        parts, whole = word.split("-"), word.replace("-", "")
        texts.update(parts, [whole], map(" ".join, pairwise(parts)))
        texts.update(f"{ending} {beginning}" for ending in endings for beginning in (parts[0], whole))
        endings = {parts[-1], whole}
    return sorted({zlib.crc32(text.encode()) >> 1 for text in texts})


class Phrase:
    def __init__(self, text: str) -> None:
        if len(text) > _MOST_CHARACTERS or len(found := terms(text)) > REACH:
            raise LimitError(
                f"said is too long: the limit is {REACH} words (or characters, in a script without spaces), "
                f"and {_MOST_CHARACTERS:,} characters"
            )
        if not found:
            raise InputError(f"said has no letters or digits to look for: {text[:80]!r}")
        self._spellings = spellings(folded_text(found))
        # What was typed without a space stays together, also in a script whose terms are characters.
        self._words = Counter(filter(None, (folded_text(terms(word)) for word in text.split())))

    @property
    def can_scatter(self) -> bool:
        return self._words.total() > 1

    def keys(self, *, exact: bool) -> list[list[int]]:
        """A text that matches has all the keys of one of these lists: "e-mail" may be written "e mail" or "email"."""
        readings = {
            tuple(sorted({key for text in texts for key in keys_of(text.replace("-", hyphen))}))
            for texts in ([[it] for it in self._spellings] if exact else [list(self._words)])
            for hyphen in (" ", "")
        }
        return sorted(map(list, readings))

    def matches(self, folded: str, *, exact: bool) -> Iterator[Match]:
        if exact:
            return (Match([found]) for found in sorted({at for it in self._spellings for at in _ranges(it, folded)}))
        return self._scattered(folded)

    def _scattered(self, folded: str) -> Iterator[Match]:
        """Yields each stretch that has all the words, in any order, and has nothing to spare at either end."""
        stretch, counts, last_first = deque[tuple[tuple[int, int], str]](), Counter[str](), -1
        for found, word in sorted((at, it) for it in self._words for at in _ranges(it, folded)):
            stretch.append((found, word))
            counts[word] += 1
            while counts[stretch[0][1]] > self._words[stretch[0][1]]:
                counts[stretch.popleft()[1]] -= 1
            first = stretch[0][0][0]
            if first != last_first and found[1] - first < REACH and counts >= self._words:
                last_first = first
                yield Match([it for it, _ in stretch])


def _ranges(wanted: str, folded: str) -> Iterator[tuple[int, int]]:
    # Punctuation may stand between any two letters, and the punctuation that was typed may be missing.
    words = ["[- ]?".join(map("-?".join, word.split("-"))) for word in wanted.split()]
    for found in re.finditer(f"(?<![^- ]){'[- ]'.join(words)}(?![^- ])", folded):
        yield terms_before(folded, found.start()), terms_before(folded, found.end())
