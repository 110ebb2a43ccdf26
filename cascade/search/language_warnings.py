"""Warns of an edit that an English-only model cannot read. The search still answers, but with unrelated clips."""

import unicodedata

_ADVICE = "The cpu profile reads many languages: `covrage reindex --profile cpu`"


def edit_warnings(edit: str | None, profile: str) -> list[str]:
    if not edit:
        return []
    letters = [character for character in edit if character.isalpha()]
    if not all(map(_is_latin, letters)):
        return [f"the {profile} profile reads only English, and the edit has words in another script. {_ADVICE}"]
    if not letters:
        return [f"the {profile} profile reads only English words, and the edit has none. {_ADVICE}"]
    return []


def _is_latin(letter: str) -> bool:
    # The code points below Greek include signs that count as letters, such as micro and the ordinal marks.
    return letter < "\u0370" or unicodedata.name(letter, "").startswith("LATIN")
