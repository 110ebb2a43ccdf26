"""Builds each call's chat. `V` stands for a clip: patches in this process, or encoded pictures for a server."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from cascade.footage import Images
from cascade.models.chat.prompts import RERANKER_SYSTEM, SLOT, Prompts

V = TypeVar("V")


@dataclass(frozen=True)
class Chat(Generic[V]):
    system: str
    user: list[str | V]


@dataclass(frozen=True)
class Reply:
    text: str
    """The answer, which follows the thinking."""
    thinking: str
    cut: bool
    """Whether the reply reached the token limit."""
    tokens: list[dict[str, Any]]
    """The generated tokens with their log-probabilities, if the server gave any."""
    whole: dict[str, Any]


def for_gallery(prompts: Prompts, visual: V) -> Chat[V]:
    """The chat for a gallery clip or a probe. An empty instruction is sent, which differs from leaving it out."""
    return Chat(prompts.gallery, [visual])


def for_query(prompts: Prompts, source: V | None, text: str | None) -> Chat[V]:
    if source is None:
        return Chat(prompts.text_query, [text or ""])
    return Chat(prompts.composed_query if text else prompts.video_query, [source, text or ""])


def for_score(prompts: Prompts, text: str, source: V | None, candidate: V) -> Chat[V]:
    """The reranker's chat. The candidate comes last, so that the engine computes the shared prefix once."""
    query: list[str | V] = [text] if source is None else [source, text]
    return Chat(RERANKER_SYSTEM, [f"<Instruct>: {prompts.rerank}<Query>:", *query, "\n<Document>:", candidate])


def for_description(prompts: Prompts, source: V, edit: str, timestamps: bool) -> Chat[V]:
    return _ask(prompts, prompts.describe, prompts.describe_input, timestamps, edit, source=source)


def for_verdict(prompts: Prompts, source: V, edit: str, candidate: V, timestamps: bool) -> Chat[V]:
    return _ask(prompts, prompts.verify, prompts.verify_input, timestamps, edit, source=source, candidate=candidate)


def fitted(side: int, cell: int) -> int:
    return max(1, round(side / cell)) * cell


def fit(images: Images, cell: int) -> Images:
    """Resizes the images so that each side is the nearest multiple of `cell`."""
    height, width = (fitted(side, cell) for side in images.shape[1:3])
    if (height, width) == images.shape[1:3]:
        return images
    # torch is imported late, since a process that only calls servers may never need it.
    import torch

    # This equals Pillow's filter up to rounding, at a tenth of the cost.
    planes = torch.tensor(images).permute(0, 3, 1, 2)
    resized = torch.nn.functional.interpolate(planes, (height, width), mode="bicubic", antialias=True)
    return np.ascontiguousarray(resized.permute(0, 2, 3, 1).numpy())


def _ask(prompts: Prompts, system: str, layout: str, timestamps: bool, edit: str, **clips: V) -> Chat[V]:
    slots: dict[str, str | V] = {"edit": edit.strip(), **clips}
    user = [slots[piece] if place % 2 else piece for place, piece in enumerate(SLOT.split(layout))]
    return Chat(f"{system}\n\n{prompts.timestamps_note}".strip() if timestamps else system, user)
