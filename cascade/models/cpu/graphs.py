"""Writes SigLIP's two towers as ONNX graphs with 8-bit matrix products, straight from the checkpoint's tensors.

A few tokens of each picture have values that are hundreds of times larger than the rest. With one scale for a whole
layer's input, as ONNX Runtime's own quantiser gives, they drown the others, and a vector's cosine to the exact one
falls to 0.8. Here each token has its own scale, which keeps it at 0.995 and needs no calibration data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

Array = NDArray[Any]

_LAYERS, _HEADS, _EPSILON = 12, 12, 1e-6
# Weights have seven bits. With eight, sums overflow on CPUs without VNNI, whose vectors would then differ.
_LARGEST_WEIGHT = 63
_RUNTIME_OPERATORS = "com.microsoft"


def image_tower(checkpoint: Any) -> bytes:
    """Returns the graph from one picture's patches, shaped (1, patches, 3 * 16 * 16), to its vector."""
    graph = _Graph(checkpoint, "vision_model")
    weight, bias = graph.layer("embeddings.patch_embedding")
    patches = graph.linear("input", weight.reshape(len(weight), -1), bias)
    tokens = graph.normed(graph.encoder(patches), "post_layernorm")

    # One learnt query attends to all the patches.
    weights, biases = (np.split(graph.tensor(f"head.attention.in_proj_{part}"), 3) for part in ("weight", "bias"))
    query = graph.tensor("head.probe") @ weights[0].T + biases[0]
    keys, values = (graph.linear(tokens, weights[part], biases[part]) for part in (1, 2))
    pooled = graph.linear(graph.attention(query, keys, values), *graph.layer("head.attention.out_proj"))
    wide = graph.gelu(graph.linear(graph.normed(pooled, "head.layernorm"), *graph.layer("head.mlp.fc1")))
    return graph.serialised(graph.node("Add", pooled, graph.linear(wide, *graph.layer("head.mlp.fc2"))))


def text_tower(checkpoint: Any) -> bytes:
    """Returns the graph from a text's token embeddings, shaped (1, tokens, width), to the last token's vector."""
    graph = _Graph(checkpoint, "text_model")
    last = graph.encoder("input", last_token_only=True)
    return graph.serialised(graph.linear(graph.normed(last, "final_layer_norm"), *graph.layer("head")))


class _Graph:
    """Each method that adds nodes takes the names of its inputs, and returns the name of its output."""

    def __init__(self, checkpoint: Any, tower: str) -> None:
        self._checkpoint, self._tower = checkpoint, tower
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def tensor(self, name: str) -> Array:
        values: Array = self._checkpoint.get_tensor(f"{self._tower}.{name}")
        return values

    def layer(self, name: str) -> tuple[Array, Array]:
        return self.tensor(f"{name}.weight"), self.tensor(f"{name}.bias")

    def node(self, operator: str, *inputs: str | Array, **attributes: Any) -> str:
        output = f"value{len(self._nodes)}"
        names = [it if isinstance(it, str) else self._constant(it) for it in inputs]
        self._nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def encoder(self, tokens: str, *, last_token_only: bool = False) -> str:
        state = self.node("Add", tokens, self.tensor("embeddings.position_embedding.weight"))
        for number in range(_LAYERS):
            layer = f"encoder.layers.{number}"
            given = dict.fromkeys("qkv", self.normed(state, f"{layer}.layer_norm1"))
            if last_token_only and number == _LAYERS - 1:
                # The other tokens are still attended to, but nothing would read what this layer made of them.
                given["q"], state = (self.node("Gather", it, np.array([-1]), axis=1) for it in (given["q"], state))
            attended = self.attention(*(self.quantised(given[it], f"{layer}.self_attn.{it}_proj") for it in "qkv"))
            state = self.node("Add", state, self.quantised(attended, f"{layer}.self_attn.out_proj"))
            wide = self.gelu(self.quantised(self.normed(state, f"{layer}.layer_norm2"), f"{layer}.mlp.fc1"))
            state = self.node("Add", state, self.quantised(wide, f"{layer}.mlp.fc2"))
        return state

    def linear(self, tokens: str, weight: Array, bias: Array) -> str:
        return self.node("Add", self.node("MatMul", tokens, weight.T), bias)

    def quantised(self, tokens: str, layer: str) -> str:
        """A linear layer on integers, with a scale for each token and for each output."""
        weight, bias = self.layer(layer)
        steps = np.abs(weight).max(axis=1) / _LARGEST_WEIGHT
        integers = np.round(weight.T / steps).astype(np.int8)
        sizes = self.node("ReduceMax", self.node("Abs", tokens), np.array([-1]))
        scaled = self.node("Div", tokens, sizes)
        product = self.node("DynamicQuantizeMatMul", scaled, integers, steps, domain=_RUNTIME_OPERATORS)
        return self.node("Add", self.node("Mul", product, sizes), bias)

    def normed(self, tokens: str, layer: str) -> str:
        return self.node("LayerNormalization", tokens, *self.layer(layer), epsilon=_EPSILON)

    def attention(self, *queries_keys_values: str | Array) -> str:
        return self.node("MultiHeadAttention", *queries_keys_values, num_heads=_HEADS, domain=_RUNTIME_OPERATORS)

    def gelu(self, tokens: str) -> str:
        return self.node("FastGelu", tokens, domain=_RUNTIME_OPERATORS)

    def serialised(self, output: str) -> bytes:
        shape = [1, *self.tensor("embeddings.position_embedding.weight").shape]
        given = helper.make_tensor_value_info("input", TensorProto.FLOAT, shape)
        returned = helper.make_tensor_value_info(output, TensorProto.FLOAT, None)
        graph = helper.make_graph(self._nodes, self._tower, [given], [returned], self._constants)
        versions = [helper.make_opsetid("", 20), helper.make_opsetid(_RUNTIME_OPERATORS, 1)]
        model: bytes = helper.make_model(graph, opset_imports=versions, ir_version=10).SerializeToString()
        return model

    def _constant(self, values: Array) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.ascontiguousarray(values), name))
        return name
