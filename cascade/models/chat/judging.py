"""How a general chat model is asked for a relevance, and how its reply becomes a number."""

import math
import re

from cascade.models.chat.chats import Chat, Reply, V

YES_OR_NO = "Reply with a single word: yes or no."
A_SCORE = "Reply with a single whole number, from 0 (surely not) to 100 (surely yes), and nothing else."

_TASK = "You judge the results of a video search. Each video is shown as frames, in order. "
_BY_TEXT = (
    "You will see a search text and a candidate video. Decide whether the candidate shows what the text asks for."
)
_BY_SOURCE = (
    "You will see a source video, a text that says what should be different from it, and a candidate video. "
    "Decide whether the candidate shows what the text asks for, and is like the source in other respects."
)
_SCALE = re.compile(r"\b0\s*(?:to|-|–|and)\s*100\b")
_SCORE = re.compile(r"(-?[0-9]*[.,]?[0-9]+)(?:\s*(?:/|out of)\s*([0-9]+))?")
_LEADING_SCORE = re.compile(rf"[\s*]*(?:score[\s*:]*)?{_SCORE.pattern}[%*]*(?=\.\s|\n)", re.IGNORECASE)


def question(text: str, source: V | None, candidate: V, form: str) -> Chat[V]:
    """Builds the judge's chat. The candidate comes last, so that a server can cache the prefix."""
    shown: list[str | V] = ["Source video:", source, "\n"] if source else []
    asked: list[str | V] = [f"Text: {text}\nCandidate video:", candidate, f"\nIs this the video wanted? {form}"]
    return Chat(_TASK + (_BY_SOURCE if source else _BY_TEXT), [*shown, *asked])


def has_probabilities(reply: Reply) -> bool:
    return any(isinstance(token, dict) and token.get("top_logprobs") for token in reply.tokens)


def probability_of_yes(reply: Reply) -> float | None:
    """Returns P(yes) / (P(yes) + P(no)) at the answer's first word, or None if neither word is listed there."""
    # Some servers list the thinking's tokens too, so the answer is found from the end.
    texts, answer = [token["token"] for token in reply.tokens], reply.text.strip()
    start = next((place for place in reversed(range(len(texts))) if answer in "".join(texts[place:])), 0)
    words = [token for token in reply.tokens[start:] if _word(token["token"])]
    if not answer or not words:
        return None
    # In a reply such as "Answer: yes", the verdict is not the first word.
    first = next((token for token in words[:3] if _word(token["token"]) in ("yes", "no")), words[0])
    listed = {(it["token"], it["logprob"]) for it in (first, *first["top_logprobs"])}
    yes, no = (sum(math.exp(log) for token, log in listed if _word(token) == word) for word in ("yes", "no"))
    if not yes and not no:
        return None
    # A word that is not listed is at most as likely as the last that is. Zero would make all sure answers tie.
    unlisted = math.exp(min(log for _, log in listed))
    if len(listed) == 1:
        unlisted = 1 - unlisted
    return (yes or unlisted) / ((yes or unlisted) + (no or unlisted))


def stated_score(text: str, *, cut: bool = False) -> float | None:
    """Reads 85, 85%, 0.85 and 17/20 alike. Two different numbers are no answer."""
    if cut:
        # In an unfinished reply, only a number that stands alone at its start is the score. Others may count dogs.
        text = found[0] if (found := _LEADING_SCORE.match(text)) else ""
    scores = set()
    for number, most in _SCORE.findall(_SCALE.sub("", text)):
        value = float(number.replace(",", "."))
        scale = float(most or (1 if not number.isdigit() and value <= 1 else 100))
        scores.add(value / scale if scale else -1)
    return score if len(scores) == 1 and 0 <= (score := scores.pop()) <= 1 else None


def _word(token: str) -> str:
    # Some servers show a leading space as their tokenizer writes it.
    return re.sub(r"[\W_ĠĊ]", "", token).lower()
