"""What the models are given, against the checkpoint's own template and processor."""

import shutil

import numpy as np
import pytest
from PIL import Image

from cascade.errors import ModelError, SettingsError
from cascade.evaluation.reports.paper import prompts_from_files
from cascade.footage import Frames
from cascade.models import qwen
from cascade.models.chat import chats
from cascade.models.chat.prompts import RERANKER_SYSTEM, Prompts
from cascade.models.qwen.checks.inputs import by_the_checkpoint
from cascade.models.qwen.loading import load_inputs
from cascade.settings.qwen import PromptFiles
from tests.qwen.helpers import CONTROL, copy_of, cut_short, edit_weights, frames, settings_for, without_end_token

SOURCE, CANDIDATE = frames(1, count=5), frames(2, 64, 96, 2)
WORDS = Prompts()
ASKED = "<Instruct>: Given a search query, retrieve relevant candidates that answer the query.<Query>:"


def text_of(inputs, prompt):
    return inputs.processor.tokenizer.decode(prompt.tokens)


@pytest.mark.parametrize(
    ("role", "build", "system", "user"),
    [
        ("embedder", lambda i, s, c: i.for_gallery(s), "", [SOURCE]),
        ("embedder", lambda i, s, c: i.for_query(s, "at night"), WORDS.composed_query, [SOURCE, "at night"]),
        ("embedder", lambda i, s, c: i.for_query(s, None), WORDS.video_query, [SOURCE]),
        ("embedder", lambda i, s, c: i.for_query(None, "Été à 東京"), WORDS.text_query, ["Été à 東京"]),
        (
            "reranker",
            lambda i, s, c: i.for_score("a dog.", None, c),
            RERANKER_SYSTEM,
            [f"{ASKED}a dog.\n<Document>:", CANDIDATE],
        ),
        (
            "reranker",
            lambda i, s, c: i.for_score("a dog", s, c),
            RERANKER_SYSTEM,
            [ASKED, SOURCE, "a dog\n<Document>:", CANDIDATE],
        ),
        (
            "generator",
            lambda i, s, c: i.for_description(s, "a dog", timestamps=False),
            WORDS.describe,
            ["Source video: ", SOURCE, "\nEdit: a dog"],
        ),
        (
            "generator",
            lambda i, s, c: i.for_verdict(s, "a dog.", c, timestamps=True),
            f"{WORDS.verify}\n\n{WORDS.timestamps_note}",
            ["Source video: ", SOURCE, "\nEdit: a dog.\nCandidate video: ", CANDIDATE],
        ),
    ],
)
def test_tokens_and_pixels_are_those_of_the_checkpoints_processor(reference, role, build, system, user):
    import torch

    inputs = reference[role].inputs
    ours = build(inputs, inputs.video("s", SOURCE), inputs.video("c", CANDIDATE))
    theirs = by_the_checkpoint(inputs, system, user)
    assert ours.tokens == theirs["input_ids"][0].tolist()
    if ours.visuals:
        patches = torch.cat([visual.patches for _, visual in ours.visuals])
        torch.testing.assert_close(inputs.normalised(patches), theirs["pixel_values_videos"])


def test_a_gallery_clip_has_an_empty_instruction_its_true_times_and_the_end_token(reference):
    inputs = reference["embedder"].inputs
    uneven = Frames(frames(0, 32, 32, 3).images, (0.0, 0.4, 7.5), 8.0)
    step = "<|vision_start|><|video_pad|><|vision_end|>"
    assert text_of(inputs, inputs.for_gallery(inputs.video("k", uneven))) == (
        "<|im_start|>system\n<|im_end|>\n<|im_start|>user\n"
        f"<|vision_start|><0.2 seconds>{step}<7.5 seconds>{step}<|vision_end|>"
        "<|im_end|>\n<|im_start|>assistant\n<|endoftext|>"
    )


@pytest.mark.parametrize(
    ("shape", "count"),
    [((256, 144, 15), 256), ((512, 288, 15), 1152), ((256, 144, 1), 32), ((144, 256, 5), 96), ((512, 6, 2), 16)],
)
def test_visual_tokens_follow_the_frames_size_alone(reference, shape, count):
    assert reference["embedder"].inputs.video("k", frames(0, *shape)).is_visual.sum() == count


def test_a_probe_is_not_enlarged_and_is_named_by_its_pixels(reference):
    inputs = reference["embedder"].inputs
    first, second, first_again = inputs.pictures(frames(0, 256, 144, 2).images[[0, 1, 0]])
    assert len(first.tokens) == 32
    assert first.id == first_again.id != second.id


@pytest.mark.parametrize(
    ("role", "build"),
    [
        ("embedder", lambda inputs, clip, text: inputs.for_query(clip, text)),
        ("embedder", lambda inputs, clip, text: inputs.for_query(None, text)),
        ("reranker", lambda inputs, clip, text: inputs.for_score(text, clip, clip)),
        ("generator", lambda inputs, clip, text: inputs.for_description(clip, text, True)),
        ("generator", lambda inputs, clip, text: inputs.for_verdict(clip, text, clip, True)),
    ],
)
def test_control_tokens_in_a_text_stay_text(reference, role, build):
    inputs = reference[role].inputs
    control = set(inputs.processor.tokenizer.get_added_vocab().values())
    plain, tricky = (build(inputs, inputs.video("k", SOURCE), text) for text in ("plain\udc80", CONTROL))
    assert [t for t in tricky.tokens if t in control] == [t for t in plain.tokens if t in control]
    assert CONTROL in text_of(inputs, tricky)


def test_only_the_control_token_closes_thinking(reference):
    inputs = reference["generator"].inputs
    encode = inputs.processor.tokenizer.encode
    assert inputs.answer(encode("hm</think>\n\nYes.<|im_end|>")) == "\n\nYes."
    for unfinished in (encode("yes"), encode("hm</") + encode("think>yes"), encode("hm</think>a<think>yes"), []):
        with pytest.raises(ModelError, match="finished thinking"):
            inputs.answer(unfinished)


def test_the_context_holds_the_worst_case(reference):
    from cascade.models.qwen.sizes import context_tokens

    settings, edit = (
        settings_for(qwen={"generation": {"thinking_budget": 2048, "max_tokens": 2560}}),
        "\U0001f9ff" * 4000,
    )
    embedder, reranker, generator = (model.inputs for model in reference.values())
    large, small = (
        embedder.video("k", Frames(frames(0, side, side, 15).images, (43199.9,) * 15, 43200)) for side in (512, 256)
    )
    for inputs, needed in (
        (embedder, len(embedder.for_query(large, edit).tokens)),
        (reranker, len(reranker.for_score(edit, small, small).tokens)),
        (generator, len(generator.for_verdict(large, edit, large, True).tokens) + 2560),
    ):
        assert needed <= context_tokens(settings, inputs) < needed * 1.15


async def test_every_prompt_can_be_replaced_from_a_file(tmp_path):
    texts = {name: f"[{name}]" for name in PromptFiles.model_fields}
    texts |= {
        "describe_input": "[describe_input] {edit} {source}",
        "verify_input": "[verify_input]{candidate}{source}{edit}",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text + "\n")
    settings = settings_for(qwen={"prompts": {name: tmp_path / name for name in texts}})
    inputs = await load_inputs(settings, "generator")
    source, candidate = inputs.video("s", SOURCE), inputs.video("c", CANDIDATE)
    verdict = inputs.for_verdict(source, "x", candidate, True)
    prompts = [inputs.for_query(source, "x"), inputs.for_query(source, None), inputs.for_query(None, "x")]
    prompts += [inputs.for_score("x", None, source), inputs.for_description(source, "x", False), verdict]
    seen = "".join(text_of(inputs, prompt) for prompt in [*prompts, inputs.for_gallery(source)])
    assert inputs.fingerprint()["instruction"] == "[gallery]"
    assert [name for name in texts if seen.count(f"[{name}]") != 1] == []
    assert [visual.id for _, visual in verdict.visuals] == ["c", "s"]
    assert prompts_from_files(settings) == list(texts)
    assert qwen.identity(settings) != qwen.identity(settings_for())


@pytest.mark.parametrize("text", [None, "{source}", "{source}{edit}{edit}", "{source}{edit}{candidate}"])
async def test_a_bad_prompt_file_is_named(tmp_path, text):
    if text:
        (tmp_path / "prompt").write_text(text)
    with pytest.raises(SettingsError, match=r"qwen\.prompts\.describe_input"):
        await load_inputs(settings_for(qwen={"prompts": {"describe_input": tmp_path / "prompt"}}), "generator")


async def test_the_fingerprint_follows_the_weights_and_the_resize_but_not_the_folder(tmp_path):
    async def fingerprint(**embedder):
        return (await load_inputs(settings_for(qwen={"embedder": embedder}), "embedder")).fingerprint()

    usual, moved = await fingerprint(), copy_of("embedder", tmp_path)
    assert await fingerprint(model=str(moved), dtype="bfloat16") == usual
    assert await fingerprint(processor_args={"do_resize": True}) != usual
    tuned = edit_weights(moved, lambda weights: weights["model.language_model.norm.weight"].mul_(2))
    assert await fingerprint(model=tuned) != usual


async def test_an_embedder_without_the_end_token_is_refused_unless_that_is_meant(tmp_path):
    given = {"embedder": {"model": without_end_token(tmp_path)}}
    with pytest.raises(SettingsError, match="does not append the end token"):
        await qwen.load_embedder(settings_for(qwen=given), None)
    await (await qwen.load_embedder(settings_for(qwen=given | {"pooled_token": "\n"}), None)).close()


async def test_a_checkpoint_that_cannot_be_used_says_why(tmp_path):
    async def load(folder, **more):
        await qwen.load_reranker(settings_for(qwen={"reranker": {"model": str(folder)}, **more}), None)

    folder = copy_of("reranker", tmp_path)
    with pytest.raises(SettingsError, match=r"qwen\.device=abacus"):
        await load(folder, device="abacus")
    with pytest.raises(ModelError, match=r"lacks 1 weights, such as lm_head\.weight"):
        await load(edit_weights(folder, lambda weights: weights.pop("lm_head.weight")))
    cut_short(folder)
    with pytest.raises(ModelError, match="cannot load the reranker"):
        await load(folder)
    with pytest.raises(SettingsError, match="is not a checkpoint"):
        await load(tmp_path)
    shutil.rmtree(folder)
    with pytest.raises(SettingsError, match="there is no folder"):
        await load(folder)


@pytest.mark.parametrize("shape", [(144, 256), (150, 250), (20, 47)])
def test_frames_are_resized_as_in_the_galleries_that_pillow_made(shape):
    blots = np.random.default_rng(0).integers(0, 256, (2, 9, 16, 3), np.uint8)
    images = np.stack([Image.fromarray(blot).resize(shape[::-1], Image.Resampling.BILINEAR) for blot in blots])
    fitted = chats.fit(images, 32)
    wanted = [Image.fromarray(image).resize(fitted.shape[2:0:-1], Image.Resampling.BICUBIC) for image in images]
    assert fitted.shape != images.shape
    assert np.abs(fitted.astype(int) - np.stack(wanted)).max() <= 2
