"""Splits an English edit into what it asks for and what it takes away."""

import re
from typing import NamedTuple

_UNWANTED = re.compile(
    r"""
      \b(?:replace|swap|trade|exchange|switch)\b (?!\s(?:with|for|by|to)\b) ([^,.;]{1,120}?) \b(?:with|for|by|to)\b
    | \b(?:change|turn|transform|convert)\b (?!\s(?:to|into)\b|[^,.;]{0,60}colou?r\b) ([^,.;]{1,120}?) \b(?:to|into)\b
    | (?:^|[,.;]) ([^,.;]{1,120}?) \b(?:is|are|be)\s(?:replaced|swapped)\s(?:with|for|by)\b
    | \b(?:instead\sof|rather\sthan|in\splace\sof|remove|get\srid\sof|without|no\slonger|no|not)\s
      (.{1,120}?) (?=[,.;:!?]|$|\b(?:and|but|show|make|put|have|use|add)\b)
    """,
    re.VERBOSE,
)
_FILLER = re.compile(
    r"\b(?:make|change|turn|replace|swap|switch|have|has|put|move|show|add|keep|use|give|take|let|should|be|is|are"
    r"|it|its|them|they|their|this|that|one|same|instead|now|but|so|to|into|the|please|video|clip)\b"
)


class Edit(NamedTuple):
    wanted: str
    unwanted: str


def parse(edit: str) -> Edit:
    """`Replace the cat with a dog` wants `a dog` and no longer wants `cat`. At least one part is not empty."""
    text = " ".join(edit.lower().split())
    wanted = _plain(_UNWANTED.sub(" ", text))
    unwanted = _plain(" ".join("".join(groups) for groups in _UNWANTED.findall(text)))
    return Edit(wanted if wanted or unwanted else text or "anything", unwanted)


def _plain(text: str) -> str:
    return " ".join(_FILLER.sub(" ", text).split()).strip(" ,.;:")
