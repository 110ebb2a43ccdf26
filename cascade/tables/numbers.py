"""The numbers that one cell could mean."""

import json
import re
import unicodedata

# No leading zeros and at most 15 digits: anything else is a code, not a quantity.
_PLAIN = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")
_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}(?:([ ,'’])[0-9]{3}(?:\1[0-9]{3})*|(?:,[0-9]{2})+,[0-9]{3})(\.[0-9]+)?")
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-|[−–](.+)")
_SWAP = str.maketrans(",.", ".,")


def readings(cell: str) -> dict[str, int | float]:
    """Returns the cell's value for each decimal mark, point or comma, that can read it. Empty if it is no number."""
    if len(cell) > 40:
        return {}
    # Only full-width digits, signs and thin spaces are normalised: NFKC would also turn 10² into 102.
    text = re.sub(r"[\uff08-\uff19\u2009\u202f]", lambda found: unicodedata.normalize("NFKC", found[0]), cell)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + "".join(negative.groups(""))
    # A plus before more than six digits marks a telephone number, and stays.
    text = re.sub(r"^\+(?=\d{1,6}([.,]\d+)?$)", "", text)
    found = {".": _with_point(text), ",": _with_point(text.translate(_SWAP))}
    return {mark: number for mark, number in found.items() if number is not None}


def _with_point(text: str) -> int | float | None:
    if _GROUPED.fullmatch(text):
        text = re.sub("[ ,'’]", "", text)
    text = re.sub(r"^(-?)\.", r"\g<1>0.", text)
    number: int | float | None = json.loads(text) if _PLAIN.fullmatch(text) else None
    return number
