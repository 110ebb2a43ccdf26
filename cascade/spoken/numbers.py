"""A spoken number may be written as a word or in digits, and whoever searches cannot know which."""

import re
from itertools import product

_UNITS = "zero one two three four five six seven eight nine"
_TEENS = "ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_NAMES = [*_UNITS.split(), *_TEENS.split()]
_NAMES += [f"{ten}-{unit}".removesuffix("-zero") for ten in _TENS.split() for unit in _UNITS.split()]
_OTHER_FORM = {name: str(number) for number, name in enumerate(_NAMES)}
_OTHER_FORM |= {digits: name for name, digits in _OTHER_FORM.items()}
# The longest comes first, so that "twenty one" is one number.
_FORMS = "|".join(sorted(_OTHER_FORM, key=len, reverse=True)).replace("-", "[- ]")
_NUMBER = re.compile(f"(?<![^ ])({_FORMS})(?![^ ])")
# A letter and a number are usually written together, as in "B12".
_LETTER_AND_DIGITS = re.compile(r"(?<![^ ])([a-z]) (?=\d)")
# Each number doubles the spellings to look up.
_MOST_NUMBERS = 4


def spellings(folded: str) -> list[str]:
    """Returns a folded text with each of its numbers below 100 as an English word and in digits."""
    parts = _NUMBER.split(folded, _MOST_NUMBERS)
    choices = [(it, _OTHER_FORM[it.replace(" ", "-")]) if place % 2 else (it,) for place, it in enumerate(parts)]
    return [_LETTER_AND_DIGITS.sub(r"\1-", "".join(chosen)) for chosen in product(*choices)]
