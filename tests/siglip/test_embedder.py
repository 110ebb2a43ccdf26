"""The embedder against transformers' own outputs."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

from cascade.common.vectors import unit
from cascade.errors import ModelError, SettingsError, StorageError
from cascade.models import siglip
from cascade.models.checking.samples import Samples
from cascade.roles import SOURCE
from cascade.settings import Settings
from tests.support import tiny_siglip

CAT = Samples().footage(Settings(profile="siglip").frames.embed)[0]
every_kind = pytest.mark.parametrize("kind", tiny_siglip.KINDS)


async def load(model, loader=None):
    return await siglip.load_embedder(Settings(profile="siglip", siglip={"model": str(model)}), loader or Samples())


@every_kind
async def test_vectors_are_those_of_transformers_own_forward_pass(checkpoints, kind):
    import transformers

    model = transformers.AutoModel.from_pretrained(checkpoints[kind]).requires_grad_(False)
    processor = transformers.AutoProcessor.from_pretrained(checkpoints[kind], backend="pil")
    images = [Image.fromarray(image) for image in (await Samples().frames(CAT)).images]
    # This is the padding that the model cards prescribe.
    padding = {"padding": True} if kind == "clip" else {"padding": "max_length", "max_length": 64}
    expected = model(**processor(text=["a cat in a cup"], images=images, return_tensors="pt", **padding))
    clip, text = unit(expected.image_embeds.mean(0).numpy()), expected.text_embeds[0].numpy()

    embedder = await load(checkpoints[kind])
    assert (await embedder.space()).dimension == len(clip)
    for found, wanted in (
        ((await embedder.embed_clip(CAT)).vector, clip),
        (await embedder.embed_query(CAT, None), clip),
        (await embedder.embed_query(None, "A Cat in a CUP"), text),
        (await embedder.embed_query(CAT, "a cat in a cup"), unit(0.25 * clip + text)),
        (await embedder.embed_query(CAT, "remove a cat in a cup"), unit(0.25 * clip - 0.2 * text)),
        (await embedder.probe(np.stack(images)), expected.image_embeds.numpy()),
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


async def test_a_checkpoint_with_no_measured_threshold_calls_no_match_weak(checkpoints):
    assert not await (await load(checkpoints["clip"])).is_weak_match("a wedding", None, CAT)


@every_kind
async def test_any_text_is_read_and_none_becomes_a_control_token(checkpoints, kind):
    embedder = await load(checkpoints[kind])
    for text in ("?!", "雪の中で", "🐈", "\ud800", "cat " * 1000):
        assert np.linalg.norm(await embedder.embed_query(None, text)) == pytest.approx(1, abs=1e-5)
    tokenizer = embedder.towers.tokenizer
    tokens = embedder.towers.tokens(f"a {tokenizer.eos_token} cat")["input_ids"][0].tolist()
    assert tokenizer.decode(tokens[: tokens.index(tokenizer.eos_token_id)]).strip().endswith("cat")


async def test_a_source_from_the_gallery_is_not_looked_at_again(checkpoints):
    samples = Samples()
    embedder = await load(checkpoints["siglip2"], samples)
    other = await embedder.embed_clip(samples.footage(CAT.view)[1])
    samples.kept[CAT.clip] = other.features
    np.testing.assert_allclose(await embedder.embed_query(CAT, None), other.vector, atol=1e-6)
    samples.kept[CAT.clip] = other.features[:-4]
    with pytest.raises(StorageError, match="damaged"):
        await embedder.embed_query(CAT, None)


def test_the_identity_follows_the_weights_and_the_pixels_and_not_the_place(checkpoints, tmp_path):
    def identity(folder):
        return siglip.identity(Settings(siglip={"model": str(folder)}))

    original, copy = identity(checkpoints["siglip2"]), shutil.copytree(checkpoints["siglip2"], tmp_path / "copy")
    assert identity(copy) == original
    assert identity(tiny_siglip.write("siglip2", tmp_path / "other", seed=1)) != original
    pixels = copy / "preprocessor_config.json"
    pixels.write_text(json.dumps(json.loads(pixels.read_text()) | {"resample": 3}))
    assert identity(copy) != original


@pytest.mark.parametrize("kind", ["siglip2", "clip"])
async def test_a_name_on_the_hub_is_found_in_the_cache_or_says_what_to_do(checkpoints, kind, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(ModelError, match=r"needs some/encoder.*go online once"):
        await load("some/encoder")
    repository, commit = tmp_path / "models--some--encoder", "a" * 40
    shutil.copytree(checkpoints[kind], repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    assert (await (await load("some/encoder")).space()).fingerprint[SOURCE] == "some/encoder"


def drop_a_tensor(folder):
    from safetensors.numpy import load_file, save_file

    weights = load_file(folder / "model.safetensors")
    del weights["text_model.head.weight"]
    save_file(weights, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("damage", "error", "cause"),
    [
        (shutil.rmtree, SettingsError, "there is no folder"),
        (lambda it: (it / "config.json").write_text("[]"), SettingsError, "not a checkpoint"),
        (lambda it: (it / "config.json").write_text('{"model_type": "bert"}'), SettingsError, "of type bert"),
        (lambda it: (it / "model.safetensors").unlink(), SettingsError, "no weights"),
        (lambda it: (it / "model.safetensors").write_text("cut short"), ModelError, "did not load"),
        (lambda it: (it / "preprocessor_config.json").write_text("{"), ModelError, "did not load"),
        (lambda it: (it / "tokenizer.json").unlink(), ModelError, "tokenizer"),
        (drop_a_tensor, ModelError, "text_model.head.weight"),
    ],
)
async def test_a_bad_checkpoint_is_refused_with_its_cause(checkpoints, tmp_path, damage, error, cause):
    damage(folder := shutil.copytree(checkpoints["siglip2"], tmp_path / "model"))
    with pytest.raises(error, match=cause):
        await load(folder)
