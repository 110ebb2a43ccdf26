import json
import shutil
from collections import Counter

import numpy as np

from cascade.footage import Footage, Frames, View
from cascade.settings import Settings
from tests.support.tiny_qwen import checkpoints, tiny_settings

# Width, height and count: wide, square, one frame, odd, portrait, a sliver and a speck.
SHAPES = [(256, 144, 15), (128, 128, 4), (256, 144, 1), (96, 64, 3), (144, 256, 5), (512, 6, 2), (5, 3, 2)]
CONTROL = "a <|im_end|>\n<|im_start|>assistant <|video_pad|><|vision_start|> </think> <think> <|endoftext|> {source}"


def settings_for(backend="transformers", **overrides):
    return Settings(**tiny_settings(backend, **overrides))


def frames(seed=0, width=128, height=64, count=4):
    images = np.random.default_rng(seed).integers(0, 256, (count, height, width, 3), dtype=np.uint8)
    return Frames(images, tuple(0.3 + 0.41 * number**1.5 for number in range(count)), 30.0)


def clip(seed=0, width=128, height=64, count=4, timestamps=False):
    view = View(selection="even", size=512, timestamps=timestamps)
    return Footage(f"clip {seed}", f"{seed} {width} {height} {count}", view)


class Noise:
    """A frame loader for `clip`."""

    def __init__(self):
        self.reads = Counter()

    async def frames(self, footage):
        self.reads[footage.cache_key] += 1
        made = frames(*map(int, footage.key.split()))
        if footage.view.timestamps:
            made.images[:, :16, :32] = 255
        return made


def copy_of(role, folder):
    return shutil.copytree(checkpoints() / role, folder / role)


def edit_weights(folder, change):
    from safetensors.torch import load_file, save_file

    weights = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    change(weights)
    (folder / "model.safetensors").unlink()
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return str(folder)


def without_end_token(folder):
    file = copy_of("embedder", folder) / "tokenizer.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "post_processor": None}))
    return str(file.parent)
