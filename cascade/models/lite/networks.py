"""The two networks, arrays in and arrays out. Each loads on first use, and torch with it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image
from tokenizers import Tokenizer

from cascade.footage import Images
from cascade.models.lite.weights import IMAGE_MODEL, TEXT_MODEL, model_file
from cascade.roles import Vector
from cascade.vectors import unit

_SIDE = 224
_BATCH = 64


def see(images: Images) -> tuple[Vector, Vector]:
    """Each picture's features and label logits."""
    import torch

    model = _load("ViTForImageClassification", IMAGE_MODEL)
    squares = np.stack([Image.fromarray(image).resize((_SIDE, _SIDE), Image.Resampling.BILINEAR) for image in images])
    with torch.inference_mode():
        features = model.vit(torch.from_numpy(squares).permute(0, 3, 1, 2) / 127.5 - 1).last_hidden_state[:, 0]
        return features.numpy(), model.classifier(features).numpy()


def read(texts: Sequence[str]) -> Vector:
    """One unit vector a text."""
    import torch

    model, rows = _load("BertModel", TEXT_MODEL), []
    for start in range(0, len(texts), _BATCH):
        batch = _tokenizer().encode_batch(list(texts[start : start + _BATCH]))
        mask = torch.tensor([text.attention_mask for text in batch])
        with torch.inference_mode():
            states = model(torch.tensor([text.ids for text in batch]), mask).last_hidden_state
        rows.append((states * mask[..., None]).sum(1).numpy())
    return unit(np.concatenate(rows))


@cache
def _tokenizer() -> Tokenizer:
    tokenizer = Tokenizer.from_file(str(model_file(TEXT_MODEL, "tokenizer.json")))
    tokenizer.enable_padding()
    tokenizer.enable_truncation(256)
    return tokenizer


@cache
def _load(architecture: str, model: str) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model_file(model, "config.json")
    return getattr(transformers, architecture).from_pretrained(model_file(model, "model.safetensors").parent)
