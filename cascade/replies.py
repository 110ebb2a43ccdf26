"""Reads what the generator said."""

from cascade.results import Verdict


def read_description(reply: str) -> str | None:
    text = reply.strip()
    if len(text) >= 2 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].strip()
    return text or None


def read_verdict(reply: str) -> Verdict:
    text = reply.strip().lower().lstrip("\"'`* ")
    if text.startswith("yes"):
        return "yes"
    return "no" if text.startswith("no") else "unclear"
