import json
import shutil
from collections import Counter

import numpy as np

from cascade.footage import Footage, Frames, View
from cascade.settings import Settings
from tests.support.tiny_qwen import checkpoint, tiny_settings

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
    return shutil.copytree(checkpoint(role), folder / role)


def edit_weights(folder, change):
    from safetensors.torch import load_file, save_file

    shards = {file: load_file(file) for file in sorted(folder.glob("*.safetensors"))}
    weights = {name: tensor.clone() for shard in shards.values() for name, tensor in shard.items()}
    change(weights)
    for file, shard in shards.items():
        file.unlink()
        save_file({name: weights[name] for name in shard if name in weights}, file, {"format": "pt"})
    return str(folder)


def cut_short(folder):
    shard = min(folder.glob("*.safetensors"))
    shard.write_bytes(shard.read_bytes()[:-100])
    return str(folder)


def without_end_token(folder):
    file = copy_of("embedder", folder) / "tokenizer.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "post_processor": None}))
    return str(file.parent)
