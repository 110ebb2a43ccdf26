"""Our two forward passes against transformers', with the real weights."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from cascade.common.vectors import unit
from cascade.errors import ModelError
from cascade.models import threads
from cascade.models.checking.samples import pan
from cascade.models.lite import image_model, text_model, weights


def folder(model):
    weights.download()
    return weights.model_file(model, "config.json").parent


def test_texts_are_read_as_transformers_reads_them():
    import transformers

    texts = ["a dog", "a cat", "", "Crème brûlée, 雪 and 🐈!", "a red car on a wet road at night " * 40]
    model = transformers.BertModel.from_pretrained(folder(weights.TEXT_MODEL)).requires_grad_(False)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder(weights.TEXT_MODEL))
    given = [tokenizer(text, truncation=True, max_length=256, return_tensors="pt") for text in texts]
    expected = unit([model(**tokens).last_hidden_state[0].mean(0).numpy() for tokens in given])
    np.testing.assert_allclose(text_model.encode_text(texts), expected, atol=2e-6)


def test_a_picture_is_seen_as_transformers_sees_it_in_either_precision():
    import torch
    import transformers

    (image,) = pan("coffee", 384, 1).images
    model = transformers.ViTForImageClassification.from_pretrained(folder(weights.IMAGE_MODEL)).requires_grad_(False)
    pixels = torch.from_numpy(image_model.squares([image], 224)).permute(0, 3, 1, 2) / 127.5 - 1
    patches = model.vit(pixels).last_hidden_state[0, 1:]
    labels, texture = (patches @ model.classifier.weight.T).softmax(-1).mean(0).numpy(), patches.mean(0).numpy()

    np.testing.assert_allclose(image_model.classify(image, torch.float32), [*labels, *texture], atol=1e-4)
    fast = np.split(image_model.classify(image, threads.fastest_type()), [image_model.LABELS])
    assert unit(fast[0]) @ unit(labels) > 0.999
    assert unit(fast[1]) @ unit(texture) > 0.999


def test_damaged_weights_name_the_folder_to_delete(tmp_path, monkeypatch):
    repository = tmp_path / "models--some--model"
    for name, content in {"refs/main": "abc", "snapshots/abc/model.safetensors": "cut short"}.items():
        (repository / name).parent.mkdir(parents=True)
        (repository / name).write_text(content)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(ModelError, match=f"delete {repository} to"), weights.tensors("some/model", "numpy"):
        pass


def test_pictures_get_a_thread_each_and_the_programs_own_torch_keeps_its_threads():
    script = """
import asyncio, threading, torch
from cascade.models import threads
torch.set_num_threads(3)
both = threading.Barrier(2, timeout=60)
def count(_):
    both.wait()
    return torch.get_num_threads()
ours = asyncio.run(threads.TORCH_THREADS.map(count, range(2)))
print([*ours, torch.get_num_threads(), asyncio.run(asyncio.to_thread(torch.get_num_threads))])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2"}, capture_output=True
    )
    assert json.loads(done.stdout) == [1, 1, 3, 3], done.stderr
