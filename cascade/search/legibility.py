"""Whether a profile can read an edit. One that cannot still answers, with clips that have nothing to do with it."""

import unicodedata

_ADVICE = "The siglip profile reads many languages: `covrage reindex --profile siglip`"


def edit_warnings(edit: str | None, profile: str) -> list[str]:
    if not edit or profile != "lite":
        return []
    letters = [character for character in edit if character.isalpha()]
    if not all(map(_is_latin, letters)):
        return [f"the lite profile reads only English, and the edit has words in another script. {_ADVICE}"]
    if not letters:
        return [f"the lite profile reads only English words, and the edit has none. {_ADVICE}"]
    return []


def _is_latin(letter: str) -> bool:
    # Before Greek come also the signs that count as letters, such as those for micro and for ordinals.
    return letter < "\u0370" or unicodedata.name(letter, "").startswith("LATIN")
