"""SigLIP 2's two towers on ONNX Runtime. Neither torch nor transformers is imported, which would cost seconds."""

import logging
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from huggingface_hub import constants
from PIL import Image
from safetensors import SafetensorError, safe_open
from sentencepiece import SentencePieceProcessor

from cascade.common.textfiles import replacing
from cascade.common.vectors import unit
from cascade.errors import InputError, ModelError
from cascade.footage import Images
from cascade.roles import Vector

log = logging.getLogger(__name__)

WIDTH = 768
_SIDE, _PATCH, _TOKENS = 224, 16, 64
# Raise this version with any change to graphs.py, so that the converted files are made again.
_GRAPH_VERSION = 2


class QuantisedTowers:
    """Each tower is converted to ONNX once per machine, and loaded when it is first needed."""

    def __init__(self, folder: Path, weights_digest: str) -> None:
        try:
            self._checkpoint = cast(Any, safe_open(folder / "model.safetensors", "numpy"))
            self._tokenizer = SentencePieceProcessor(str(folder / "tokenizer.model"))
        except (SafetensorError, OSError, RuntimeError) as error:
            raise ModelError(
                f"the checkpoint in {folder} did not load ({error}); delete it to fetch it again"
            ) from error
        # Most of the checkpoint is this table, and a text reads only its own rows from the disk.
        self._token_table = self._checkpoint.get_slice("text_model.embeddings.token_embedding.weight")
        self._converted = Path(constants.HF_ASSETS_CACHE, "covrage", f"{weights_digest}-{_GRAPH_VERSION}")
        self._sessions: dict[str, Any] = {}
        self._loading = {tower: threading.Lock() for tower in ("image_tower", "text_tower")}

    def encode_image(self, image: Images) -> Vector:
        square = np.asarray(Image.fromarray(image).resize((_SIDE, _SIDE), Image.Resampling.BILINEAR), np.float32)
        grid = (square / 127.5 - 1).reshape(_SIDE // _PATCH, _PATCH, _SIDE // _PATCH, _PATCH, 3)
        return self._run("image_tower", grid.transpose(0, 2, 4, 1, 3).reshape(-1, 3 * _PATCH * _PATCH))

    def encode_text(self, text: str) -> Vector:
        return self._run("text_tower", np.concatenate([self._token_table[it : it + 1] for it in self.tokens(text)]))

    def tokens(self, text: str) -> list[int]:
        """Tokenises and pads as in training. SigLIP pools the last position, so other padding silently ruins it."""
        words = self._tokenizer.encode(text.lower().encode(errors="replace").decode())[: _TOKENS - 1]
        return [*words, self._tokenizer.eos_id(), *[self._tokenizer.pad_id()] * (_TOKENS - 1 - len(words))]

    def load(self, tower: str) -> Any:
        with self._loading[tower]:
            if tower not in self._sessions:
                self._sessions[tower] = self._open(tower)
            return self._sessions[tower]

    def _run(self, tower: str, tokens: Vector) -> Vector:
        return unit(self.load(tower).run(None, {"input": tokens[None]})[0].reshape(WIDTH))

    def _open(self, tower: str) -> Any:
        file = self._converted / f"{tower}.onnx"
        if file.exists():
            try:
                return open_session(str(file))
            except Exception as error:
                log.warning("%s is damaged, and is made again: %s", file, error)
        from cascade.models.cpu import graphs

        model: bytes = getattr(graphs, tower)(self._checkpoint)
        # If the cache is read-only or full, each process converts the tower for itself, in a second or two.
        with suppress(InputError, OSError), replacing(file) as stream:
            stream.buffer.write(model)
        return open_session(model)


def open_session(model: str | bytes) -> Any:
    # Without this setting, ONNX Runtime sends telemetry over the network from the moment that it is imported.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
