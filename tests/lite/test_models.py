"""The roles, with the real weights."""

import asyncio
import http.server
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from cascade.errors import StorageError
from cascade.footage import Footage, Frames
from cascade.models import lite
from cascade.models.lite import scoring
from cascade.settings import Settings
from tests.support.cli import covrage

SETTINGS = Settings()


class Loader:
    def __init__(self, stored=None):
        self.stored, self.decoded = stored, 0

    async def frames(self, footage):
        self.decoded += 1
        return Frames(np.random.default_rng(0).integers(0, 256, (1, 3, 5, 3), np.uint8), (0.0,), 1.0)

    async def features(self, footage):
        return self.stored


def footage(key):
    return Footage(key, f"lite-test/{key}", SETTINGS.frames.embed)


@pytest.fixture(scope="module")
async def embedding():
    return await (await lite.load_embedder(SETTINGS, Loader())).embed_clip(footage("noise"))


@pytest.fixture
def hub():
    """A stand-in for Hugging Face that has nothing, and the requests that it got."""
    asked = []

    class Empty(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_error(404)

        do_GET = do_HEAD

    with http.server.HTTPServer(("127.0.0.1", 0), Empty) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "NO_PROXY": "127.0.0.1"}, asked
        server.shutdown()


async def test_a_clips_vector_fits_the_space(embedding):
    space = await (await lite.load_embedder(SETTINGS, Loader())).space()
    assert embedding.vector.shape == (space.dimension,)
    assert np.linalg.norm(embedding.vector) == pytest.approx(1, abs=1e-5)


async def test_stored_features_stand_in_for_the_frames(embedding):
    loader = Loader(embedding.features)
    query = await (await lite.load_embedder(SETTINGS, loader)).embed_query(footage("stored"), None)
    await (await lite.load_reranker(SETTINGS, loader)).score("a cat", footage("stored"), [footage("other")])
    assert loader.decoded == 0
    assert query @ embedding.vector > 0.85


async def test_an_uploaded_source_is_looked_at_once():
    loader = Loader()
    await (await lite.load_embedder(SETTINGS, loader)).embed_query(footage("upload"), "a cat")
    await (await lite.load_reranker(SETTINGS, loader)).score("a cat", footage("upload"), [footage("upload")])
    assert loader.decoded == 1


async def test_pages_that_ask_at_once_share_one_look():
    loader = Loader()
    reranker = await lite.load_reranker(SETTINGS, loader)
    await asyncio.gather(*(reranker.score("a cat", footage("shared"), []) for _ in range(3)))
    assert loader.decoded == 1


async def test_damaged_features_are_refused(embedding):
    reranker = await lite.load_reranker(SETTINGS, Loader(embedding.features[:-4]))
    with pytest.raises(StorageError, match="damaged"):
        await reranker.score("a cat", None, [footage("damaged")])


@pytest.mark.parametrize("text", ["?!", "the", "remove it", "no dog", "雪の中で", "🐈", "\ud800", "dog " * 1000])
@pytest.mark.parametrize("source", [None, footage("stored")])
async def test_any_text_gets_a_vector_and_a_score(embedding, text, source):
    loader = Loader(embedding.features)
    query = await (await lite.load_embedder(SETTINGS, loader)).embed_query(source, text)
    (score,) = await (await lite.load_reranker(SETTINGS, loader)).score(text, source, [footage("stored")])
    assert np.linalg.norm(query) == pytest.approx(1, abs=1e-5)
    assert 0 < score < 1


def test_long_edits_cost_a_bounded_number_of_words_and_bytes():
    request = scoring._read(" ".join(map(chr, range(0x4E00, 0x4E00 + 2000))))
    assert len(request.weights) == 500
    assert request.odds.nbytes < scoring._read.cache.currsize <= 16 << 20 and max(map(len, scoring._read.cache)) < 50


async def test_probes_tell_a_cut_from_a_still():
    dark, light = np.zeros((20, 30, 3), np.uint8), np.full((20, 30, 3), 200, np.uint8)
    probes = await (await lite.load_embedder(SETTINGS, Loader())).probe(np.stack([dark, dark, light]))
    assert probes[0] @ probes[1] == pytest.approx(1, abs=1e-5)
    assert probes[1] @ probes[2] < 0


def test_offline_without_a_cache_names_the_model_and_the_way_out(tmp_path):
    env = {"HF_HUB_OFFLINE": 1, "HF_HUB_CACHE": tmp_path / "empty", "COVRAGE_DATA_DIR": tmp_path / "data"}
    done = covrage("demo", "--out", tmp_path, env=env, check=False)
    assert done.returncode == 1
    assert "google/vit-base-patch16-224" in done.stderr
    assert "go online once" in done.stderr


def test_once_cached_a_text_query_is_quiet_and_needs_no_network_and_no_torch(embedding, hub):
    variables, asked = hub
    script = """
import asyncio, sys
from cascade.models import lite
async def main():
    await (await lite.load_embedder(None, None)).embed_query(None, "a cat")
asyncio.run(main())
assert not {"torch", "transformers"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr, asked) == (0, "", "", [])
