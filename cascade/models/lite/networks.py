"""The two networks, arrays in and arrays out. Each loads on first use, and torch with it."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
from PIL import Image
from tokenizers import Tokenizer

from cascade.common.vectors import unit
from cascade.errors import ModelError
from cascade.footage import Images
from cascade.models.lite.weights import IMAGE_MODEL, TEXT_MODEL, model_file
from cascade.roles import Vector

T = TypeVar("T")

LABELS, IMAGE_WIDTH, TEXT_WIDTH = 1000, 768, 384
_SIDE = 224
_PICTURES_AT_ONCE = 4
_MAX_TOKENS = 256

# Torch spreads one call over all cores. One thread also keeps this package's caches free of races.
_THREAD = ThreadPoolExecutor(1, thread_name_prefix="lite")


async def on_model_thread(work: Callable[..., T], *arguments: object) -> T:
    return await asyncio.wrap_future(_THREAD.submit(work, *arguments))


class Seen(NamedTuple):
    labels: Vector
    """Each label's share of the pictures' area."""
    texture: Vector
    """The mean of the patches' features."""


def see(images: Images) -> Seen:
    """Classifies every patch, not only the whole picture, so that the setting counts beside the subject."""
    import torch

    model, rows = _load("ViTForImageClassification", IMAGE_MODEL), []
    for start in range(0, len(images), _PICTURES_AT_ONCE):
        batch = torch.from_numpy(squares(images[start : start + _PICTURES_AT_ONCE], _SIDE))
        with torch.inference_mode():
            patches = model.vit(batch.permute(0, 3, 1, 2) / 127.5 - 1).last_hidden_state[:, 1:]
            labels = (patches @ model.classifier.weight.T).softmax(-1)
            rows.append(torch.cat([labels, patches], -1).mean(1).numpy())
    mean = np.concatenate(rows).mean(0)
    return Seen(mean[:LABELS], unit(mean[LABELS:]))


def squares(images: Images, side: int) -> Images:
    """Squeezed, not cropped: a subject at the edge stays in the picture."""
    resized = (Image.fromarray(image).resize((side, side), Image.Resampling.BILINEAR) for image in images)
    return np.stack([np.asarray(image) for image in resized])


def label_textures() -> Vector:
    """The patch features that each label responds to."""
    weights: Vector = _load("ViTForImageClassification", IMAGE_MODEL).classifier.weight.detach().numpy()
    return weights


def read(texts: Sequence[str]) -> Vector:
    """One unit vector a text."""
    import torch

    model = _load("BertModel", TEXT_MODEL)
    tokens = [_tokenizer().encode(text.encode(errors="replace").decode()).ids for text in texts]
    rows = np.empty((len(texts), TEXT_WIDTH), np.float32)
    # Batches of one length need no padding.
    by_length = sorted(range(len(texts)), key=lambda place: len(tokens[place]))
    for _, group in groupby(by_length, key=lambda place: len(tokens[place])):
        places = list(group)
        with torch.inference_mode():
            rows[places] = model(torch.tensor([tokens[place] for place in places])).last_hidden_state.mean(1).numpy()
    return unit(rows)


@cache
def _tokenizer() -> Tokenizer:
    tokenizer = Tokenizer.from_file(str(model_file(TEXT_MODEL, "tokenizer.json")))
    tokenizer.no_padding()
    tokenizer.enable_truncation(_MAX_TOKENS)
    return tokenizer


@cache
def _load(architecture: str, model: str) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    folder = model_file(model, "model.safetensors").parent
    try:
        return getattr(transformers, architecture).from_pretrained(folder)
    except Exception as error:
        raise ModelError(f"{model} did not load ({error}); delete {folder.parents[1]} to download it again") from error
