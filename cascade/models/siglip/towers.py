"""A dual encoder's two halves, each giving a unit vector in the same space."""

import threading
from pathlib import Path
from typing import Any

from PIL import Image

from cascade.common.vectors import unit
from cascade.errors import ModelError
from cascade.footage import Images
from cascade.roles import Vector


class Towers:
    def __init__(self, folder: Path) -> None:
        import torch
        import transformers

        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            model, found = transformers.AutoModel.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder, split_special_tokens=True)
            # Pillow's processor is used, so that vectors do not depend on whether torchvision is installed.
            self._processor = transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
        except Exception as error:
            raise ModelError(f"the checkpoint in {folder} did not load: {' '.join(str(error).split())}") from error
        # transformers fills in what is missing, with random weights or a tokenizer that knows no word.
        if missing := found["missing_keys"]:
            raise ModelError(f"the checkpoint in {folder} lacks {len(missing)} tensors, such as {min(missing)}")
        if len(self.tokenizer) <= len(self.tokenizer.all_special_ids):
            raise ModelError(f"the checkpoint in {folder} lacks its tokenizer's files")
        self._model, self._tokenizing = model.requires_grad_(False), threading.Lock()
        config = model.config
        self.dimension: int = config.projection_dim if config.model_type == "clip" else config.vision_config.hidden_size

    def encode_image(self, image: Images) -> Vector:
        pixels = self._processor(images=[Image.fromarray(image)], return_tensors="pt")
        return unit(self._model.get_image_features(**pixels).pooler_output[0].numpy())

    def encode_text(self, text: str) -> Vector:
        return unit(self._model.get_text_features(**self.tokens(text)).pooler_output[0].numpy())

    def tokens(self, text: str) -> Any:
        """Tokenises and pads as in training. SigLIP pools the last position, so other padding silently ruins it."""
        with self._tokenizing:
            return self.tokenizer(
                [text.lower().encode(errors="replace").decode()],
                padding="max_length",
                max_length=self._model.config.text_config.max_position_embeddings,
                truncation=True,
                return_tensors="pt",
            )
