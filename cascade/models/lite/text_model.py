"""The text model, a six-layer BERT, in NumPy: importing torch would cost more than all the rest of a search."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tokenizers import Tokenizer

from cascade.common.vectors import unit
from cascade.models.lite.weights import TEXT_MODEL, model_file, tensors
from cascade.models.threads import run_in
from cascade.roles import Vector

T = TypeVar("T")

TEXT_WIDTH = 384
_LAYERS, _HEADS, _EPSILON = 6, 12, 1e-12
_MAX_TOKENS, _TEXTS_AT_ONCE = 256, 32

# One thread keeps this package's caches free of races.
_THREAD = ThreadPoolExecutor(1, thread_name_prefix="lite")
_pools = cache(ThreadpoolController)


async def on_model_thread(work: Callable[..., T], *arguments: object) -> T:
    def alone() -> T:
        # The matrices are small, and on a busy machine NumPy's threads spend their time waiting for each other.
        with _pools().limit(limits=1, user_api="blas"):
            return work(*arguments)

    return await run_in(_THREAD, alone)


def encode_text(texts: Sequence[str]) -> Vector:
    """Returns a unit vector for each text."""
    tokens = [_tokenizer().encode(text.encode(errors="replace").decode()).ids for text in texts]
    rows = np.empty((len(texts), TEXT_WIDTH), np.float32)
    # Batches of one length need no padding.
    by_length = sorted(range(len(texts)), key=lambda place: len(tokens[place]))
    for _, group in groupby(enumerate(by_length), key=lambda it: (len(tokens[it[1]]), it[0] // _TEXTS_AT_ONCE)):
        places = [place for _, place in group]
        rows[places] = _encode(np.array([tokens[place] for place in places])).mean(1)
    return unit(rows)


def _encode(tokens: Any) -> Any:
    weights = _weights()

    def linear(name: str, values: Any) -> Any:
        rows = values.reshape(tokens.size, -1) @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]
        return rows.reshape(*tokens.shape, -1)

    def normed(name: str, values: Any) -> Any:
        scaled = (values - values.mean(-1, keepdims=True)) / np.sqrt(values.var(-1, keepdims=True) + _EPSILON)
        return scaled * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    def heads(name: str, values: Any) -> Any:
        return linear(name, values).reshape(*tokens.shape, _HEADS, -1).swapaxes(1, 2)

    words, kinds, places = (weights[f"embeddings.{it}_embeddings.weight"] for it in ("word", "token_type", "position"))
    state = normed("embeddings", words[tokens] + kinds[0] + places[: tokens.shape[1]])
    for layer in (f"encoder.layer.{number}" for number in range(_LAYERS)):
        query, key, value = (heads(f"{layer}.attention.self.{part}", state) for part in ("query", "key", "value"))
        attended = (_softmax(query @ key.mT / query.shape[-1] ** 0.5) @ value).swapaxes(1, 2)
        state = normed(f"{layer}.attention.output", state + linear(f"{layer}.attention.output.dense", attended))
        wide = _gelu(linear(f"{layer}.intermediate.dense", state))
        state = normed(f"{layer}.output", state + linear(f"{layer}.output.dense", wide))
    return state


def _softmax(values: Any) -> Any:
    powers = np.exp(values - values.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


def _gelu(values: Any) -> Any:
    """NumPy has no error function. This is Abramowitz and Stegun's 7.1.26, which is as exact as float32."""
    size = np.abs(values)
    t = 1 / (1 + 0.3275911 * 0.5**0.5 * size)
    series = t * (0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429))))
    return np.maximum(values, 0) - 0.5 * size * series * np.exp(-0.5 * size * size)


@cache
def _tokenizer() -> Tokenizer:
    tokenizer = Tokenizer.from_file(str(model_file(TEXT_MODEL, "tokenizer.json")))
    tokenizer.no_padding()
    tokenizer.enable_truncation(_MAX_TOKENS)
    return tokenizer


@cache
def _weights() -> dict[str, Vector]:
    with tensors(TEXT_MODEL, "numpy") as file:
        return {name: file.get_tensor(name) for name in file.offset_keys()}
