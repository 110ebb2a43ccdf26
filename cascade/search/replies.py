"""Reads what the reranker and the generator answered."""

import math
import re
from collections.abc import Sequence

from cascade.errors import ModelError
from cascade.results import Verdict

_OPENING_CHARACTERS = 500
_SENTENCE_END = re.compile(r"(?<!\d)[.!?](?=\s)|[。！？]")


def read_scores(scores: Sequence[float], candidates: int) -> list[float]:
    if len(scores) != candidates or not all(map(math.isfinite, scores)):
        raise ModelError("the reranker did not give one finite score for each candidate")
    return [float(score) for score in scores]


def read_description(reply: str) -> str | None:
    text = reply.strip()
    if len(text) >= 2 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].strip()
    return text or None


def opening_of(reply: str) -> str:
    """The first sentences of a reply that ran on until it was cut, since a description is asked for in one or two."""
    text = reply.strip()[:_OPENING_CHARACTERS]
    ends = [found.end() for found in _SENTENCE_END.finditer(text)][:2]
    return text[: ends[-1]] if ends else text


def read_verdict(reply: str) -> Verdict:
    text = reply.strip().lower().lstrip("\"'`* ")
    if text.startswith("yes"):
        return "yes"
    return "no" if text.startswith("no") else "unclear"
