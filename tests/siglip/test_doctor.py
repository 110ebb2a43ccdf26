import json
import shutil

import pytest
from PIL import Image

from cascade import doctor
from cascade.models.checking.samples import CAPTIONS, pan
from cascade.models.siglip import checks as siglip_checks
from cascade.settings import Settings
from tests.support import tiny_siglip

MEANING, LANGUAGES = "embedder prefers the matching clip", "embedder reads other languages"


async def failures(folder, data):
    checks = await doctor.examine(Settings(profile="siglip", siglip={"model": str(folder)}, data_dir=data))
    assert MEANING in [check.name for check in checks]
    return {check.name: check.detail for check in checks if not check.passed}


@pytest.fixture(scope="module")
def taught(checkpoints, tmp_path_factory):
    """A checkpoint that has learnt the doctor's three photos, in three languages."""
    import torch
    import transformers
    from safetensors.torch import save_file

    folder = shutil.copytree(checkpoints["siglip2"], tmp_path_factory.mktemp("taught") / "model")
    model, processor = (it.from_pretrained(folder) for it in (transformers.AutoModel, transformers.AutoProcessor))
    images = [Image.fromarray(pan(name, 384, 3).images[1]) for name in CAPTIONS]
    given = processor(text=tiny_siglip.SENTENCES[:9], images=images, padding="max_length", max_length=64)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(60):
        optimiser.zero_grad()
        logits = 10 * model(**given.convert_to_tensors("pt")).logits_per_text
        torch.nn.functional.cross_entropy(logits, torch.arange(9) % 3).backward()
        optimiser.step()
    save_file(model.state_dict(), folder / "model.safetensors", {"format": "pt"})
    return folder


async def test_weights_pass_by_meaning_and_random_ones_fail(checkpoints, taught, tmp_path, monkeypatch):
    monkeypatch.setattr(siglip_checks, "MANY_LANGUAGES", 100)
    assert await failures(taught, tmp_path) == {}
    assert (await failures(checkpoints["siglip2"], tmp_path)).keys() == {MEANING, LANGUAGES}


@pytest.mark.parametrize("kind", ["siglip", "clip"])
async def test_the_english_checkpoints_text_passes_and_no_other_language_is_asked_of_them(checkpoints, kind, tmp_path):
    assert (await failures(checkpoints[kind], tmp_path)).keys() <= {MEANING}


async def test_a_tokenizer_that_pads_on_the_wrong_side_is_found(taught, tmp_path):
    file = shutil.copytree(taught, tmp_path / "model") / "tokenizer_config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"padding_side": "left"}))
    assert "padding" in (await failures(file.parent, tmp_path))["text is laid out as in training"]
