"""The image model, ViT-B/16, in plain torch: importing transformers would cost more than encoding twenty frames."""

import threading
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cascade.common.vectors import unit
from cascade.footage import Images
from cascade.models.lite.weights import IMAGE_MODEL, tensors
from cascade.models.threads import TORCH_THREADS, fastest_type
from cascade.roles import Vector

LABELS, IMAGE_WIDTH = 1000, 768
_SIDE, _PATCH, _LAYERS, _HEADS, _EPSILON = 224, 16, 12, 12, 1e-12
_loading = threading.Lock()


class ImageFeatures(NamedTuple):
    labels: Vector
    """Each label's share of the pictures' area."""
    texture: Vector
    """The mean of the patches' features."""


async def encode_image(images: Images) -> ImageFeatures:
    mean = np.mean(await TORCH_THREADS.map(lambda image: classify(image, fastest_type()), images), axis=0)
    return ImageFeatures(mean[:LABELS], unit(mean[LABELS:]))


def classify(image: Images, precision: Any) -> Vector:
    """Returns the label shares followed by the mean features. Each patch is classified, so the background counts."""
    import torch

    with _loading:
        weights = _weights(precision)
    patches = _encode(torch.from_numpy(squares([image], _SIDE)).permute(0, 3, 1, 2) / 127.5 - 1, weights, precision)
    labels = (patches @ weights["classifier.weight"].T).softmax(-1)
    both: Vector = torch.cat([labels, patches], -1).mean(0).numpy()
    return both


def squares(images: Images | Sequence[Images], side: int) -> Images:
    """Resizes the images to squares without cropping, so that a subject at the edge stays in the picture."""
    resized = (Image.fromarray(image).resize((side, side), Image.Resampling.BILINEAR) for image in images)
    return np.stack([np.asarray(image) for image in resized])


def label_textures() -> Vector:
    """The patch features that each label responds to."""
    with tensors(IMAGE_MODEL, "numpy") as file:
        weights: Vector = file.get_tensor("classifier.weight")
    return weights


def _encode(pixels: Any, weights: dict[str, Any], precision: Any) -> Any:
    """Returns the features of one picture's patches. The residual stream stays in float32."""
    import torch
    from torch.nn import functional

    def of(name: str) -> tuple[Any, Any]:
        return weights[f"vit.{name}.weight"], weights[f"vit.{name}.bias"]

    def normed(name: str, values: Any) -> Any:
        return functional.layer_norm(values, (IMAGE_WIDTH,), *of(name), _EPSILON)

    def heads(name: str, values: Any) -> Any:
        return functional.linear(values, *of(name)).unflatten(-1, (_HEADS, -1)).transpose(1, 2)

    patches = functional.conv2d(pixels, *of("embeddings.patch_embeddings.projection"), _PATCH).flatten(2).mT
    state = torch.cat([weights["vit.embeddings.cls_token"], patches], 1) + weights["vit.embeddings.position_embeddings"]
    for layer in (f"encoder.layer.{number}" for number in range(_LAYERS)):
        given = normed(f"{layer}.layernorm_before", state).to(precision)
        parts = (heads(f"{layer}.attention.attention.{part}", given) for part in ("query", "key", "value"))
        attended = functional.scaled_dot_product_attention(*parts).transpose(1, 2).flatten(2)
        state += functional.linear(attended, *of(f"{layer}.attention.output.dense"))
        given = normed(f"{layer}.layernorm_after", state).to(precision)
        wide = functional.gelu(functional.linear(given, *of(f"{layer}.intermediate.dense")))
        state += functional.linear(wide, *of(f"{layer}.output.dense"))
    return normed("layernorm", state)[0, 1:]


@cache
def _weights(precision: Any) -> dict[str, Any]:
    with tensors(IMAGE_MODEL, "pt") as file:
        stored = {name: file.get_tensor(name) for name in file.offset_keys()}
    return {
        name: values.to(precision) if ".layer." in name and "layernorm" not in name else values.clone()
        for name, values in stored.items()
    }
