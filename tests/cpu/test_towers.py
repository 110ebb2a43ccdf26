"""The 8-bit towers, with the real weights."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from cascade.errors import SettingsError
from cascade.models import cpu
from cascade.models.checking.samples import CAPTIONS, Samples, pan
from cascade.models.cpu.searches import TEXTS, searches
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS, locate
from cascade.models.siglip.towers import Towers
from cascade.settings import Settings
from tests.support import tiny_siglip

ODD_TEXTS = ["A Cat in a CUP", "雪の中で", "बर्फ में", "?!", "🐈", "\ud800", "two  spaces", "cat " * 1000]


@pytest.fixture(scope="module")
def folder():
    return locate(Settings().siglip.model)


@pytest.fixture(scope="module")
def towers(folder):
    return QuantisedTowers(folder, MEASURED_WEIGHTS)


def test_tokens_and_vectors_are_close_to_those_of_transformers(folder, towers):
    exact = Towers(folder)
    for text in ODD_TEXTS:
        assert towers.tokens(text) == exact.tokens(text)["input_ids"][0].tolist()
    for name, caption in CAPTIONS.items():
        image = pan(name, 384, 1).images[0]
        assert towers.encode_image(image) @ exact.encode_image(image) > 0.985
        assert towers.encode_text(caption) @ exact.encode_text(caption) > 0.998
    assert towers.tokens("a <eos> cat").count(1) == 1


def test_a_picture_of_one_colour_has_a_vector(towers):
    for shade in (0, 255):
        assert np.linalg.norm(towers.encode_image(np.full((2, 3, 3), shade, np.uint8))) == pytest.approx(1)


def test_the_shipped_vectors_are_those_of_the_shipped_texts(towers):
    texts = TEXTS.read_text("utf-8").splitlines()
    assert len(texts) == len(searches().vectors)
    assert min(towers.encode_text(texts[row]) @ searches().vectors[row] for row in range(0, len(texts), 50)) > 0.998


def test_a_converted_tower_is_kept_made_again_if_damaged_and_done_without(folder, towers, tmp_path, monkeypatch):
    def vector():
        return QuantisedTowers(folder, MEASURED_WEIGHTS).encode_text("a cat")

    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", str(tmp_path / "assets"))
    expected = vector()
    (file,) = (tmp_path / "assets").rglob("*.*")
    size = file.stat().st_size
    os.truncate(file, size // 2)
    assert (vector() == expected).all() and file.stat().st_size == size
    shutil.rmtree(tmp_path / "assets")
    (tmp_path / "assets").write_text("Nothing can be written below a file.")
    assert (vector() == expected).all()


async def test_both_roles_share_one_model_and_other_weights_are_refused(tmp_path):
    settings, loader = Settings(profile="cpu"), Samples()
    embedder, reranker = await cpu.load_embedder(settings, loader), await cpu.load_reranker(settings, loader)
    assert embedder.encoder is reranker.encoder
    other = Settings(profile="cpu", siglip={"model": str(tiny_siglip.write("siglip2", tmp_path))})
    with pytest.raises(SettingsError, match="use the siglip profile for another checkpoint"):
        await cpu.load_embedder(other, Samples())


def test_a_cached_model_needs_no_network_no_torch_and_sends_no_telemetry(towers, tmp_path):
    script = """
import asyncio, json, os, sys
reached, telemetry = [], []
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        reached.append(event)
        raise OSError("no network")
    if event == "import" and arguments[0] == "onnxruntime":
        telemetry.append(os.environ.get("ORT_DISABLE_TELEMETRY"))
        assert telemetry == ["1"]
sys.addaudithook(watch)
from cascade.models import cpu
from cascade.settings import Settings
async def main():
    await (await cpu.load_embedder(Settings(profile="cpu"), None)).embed_query(None, "a cat")
asyncio.run(main())
print(json.dumps([reached, telemetry, sorted({"torch", "transformers"} & sys.modules.keys())]))
"""
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[], ["1"], []]
