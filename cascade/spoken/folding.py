"""Splits text into terms, with no case, accents or punctuation.

A term is a run of letters and digits. In a script that does not put spaces between words, each character is a term.
In folded text a space stands between terms, or a hyphen where only punctuation did, as in "don't" and "U.S.".
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

_TERM_CHARACTERS = 40
# Thai, Lao, Tibetan, Myanmar, Khmer, Chinese and Japanese; and Korean, whose particles are written onto the word.
_UNSPACED = re.compile(
    "[\u0e00-\u0fff\u1000-\u109f\u1100-\u115f\u1780-\u17ff\u3005-\u3007\u3040-\u312f\u31f0-\u31ff\u3400-\u9fff"
    "\ua000-\ua48f\uf900-\ufaff\U00020000-\U000323af]"
)
# The accents of Latin, Greek and Cyrillic, the vowel points of Hebrew and Arabic, and variation selectors. In other
# scripts a mark makes another word.
_ACCENTS = re.compile(
    "[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u0591-\u05c7\u0610-\u061a\u0640\u064b-\u065f\u0670\u06d6-\u06ed"
    "\ufe00-\ufe0f\U000e0100-\U000e01ef]"
)
# Unicode does not take these letters apart.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "\u0131": "i", "æ": "ae", "œ": "oe"})
_APOSTROPHES = "\u02b9\u02bb\u02bc\u02bd"
_ZERO_WIDTH_SPACE = "\u200b"
_TERM = re.compile("a[am]*|um*")


class Term(NamedTuple):
    start: int
    """Where it begins in the text."""
    end: int
    folded: str
    separator: str
    """What stands before it in folded text."""


class _Table(dict[int, str]):
    """A table for `str.translate` that works each character out once."""

    def __init__(self, of: Callable[[str], str]) -> None:
        self._of = of

    def __missing__(self, code: int) -> str:
        return self.setdefault(code, self._of(chr(code)))


def _kind(character: str) -> str:
    """Returns `a` for a letter, `u` for an unspaced one, `m` for a mark, a space, or `-` for punctuation."""
    category, base = unicodedata.category(character), unicodedata.normalize("NFKD", character)[0]
    if character.isspace() or category == "Cc" or character == _ZERO_WIDTH_SPACE:
        return " "
    if category == "Cf" or (category[0] in "LM" and unicodedata.category(base)[0] == "M"):
        return "m"
    if category[0] not in "LN" or character in _APOSTROPHES:
        return "-"
    is_later_jamo = "\u1160" <= base <= "\u11ff"
    return "m" if is_later_jamo else "u" if _UNSPACED.match(base) else "a"


def _fold(character: str) -> str:
    apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", character).casefold())
    letters = (it for it in _ACCENTS.sub("", apart).translate(_PLAIN) if unicodedata.category(it)[0] in "LNM")
    return "".join(str(unicodedata.decimal(it, it)) for it in letters)


_KINDS, _FOLDED = _Table(_kind), _Table(_fold)


def terms(text: str) -> list[Term]:
    kinds, found, last_end, follows_letters = text.translate(_KINDS), [], 0, False
    for match in _TERM.finditer(kinds):
        start, end = match.span()
        if folded := text[start:end].translate(_FOLDED)[:_TERM_CHARACTERS]:
            is_letters = kinds[start] == "a"
            is_attached = is_letters and follows_letters and " " not in kinds[last_end:start]
            found.append(Term(start, end, folded, "-" if is_attached else " "))
            last_end, follows_letters = end, is_letters
    return found


def folded_text(of: Iterable[Term]) -> str:
    return "".join(term.separator + term.folded for term in of)[1:]


def terms_before(folded: str, position: int) -> int:
    """Returns the number of the term of a folded text that is at this position."""
    return folded.count(" ", 0, position) + folded.count("-", 0, position)
