"""What a Qwen checkpoint's tokenizer, template and processors make of known inputs. These need no weights."""

from typing import TYPE_CHECKING, Any

from cascade.footage import Frames
from cascade.models.chat.prompts import RERANKER_SYSTEM
from cascade.models.checking.report import Check
from cascade.models.checking.samples import pan

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Prompt

# (width, frames) of a 16:9 clip: one token for each 32 x 32 pixels of each pair of frames.
_CLIP_TOKENS = {(256, 15): 256, (512, 15): 1152, (256, 1): 32}
_PROBE_TOKENS = 32


def check_visual_tokens(inputs: "Inputs", check: Check) -> None:
    visuals = [inputs.video("", pan("coffee", *shape)) for shape in _CLIP_TOKENS]
    expected = list(_CLIP_TOKENS.values())
    if inputs.role == "embedder":
        visuals += inputs.pictures(pan("coffee", 256, 1).images)
        expected.append(_PROBE_TOKENS)
    found = [int(visual.is_visual.sum()) for visual in visuals]
    check.expect(found == expected, f"{found} tokens, where {expected} are expected")


def check_layout(inputs: "Inputs", check: Check) -> None:
    frames, edit = pan("coffee", 512, 3), "at night"
    clip = inputs.video("", frames)
    ours: Prompt
    if inputs.role == "embedder":
        ours = inputs.for_query(clip, edit)
        system, user = inputs.prompts.composed_query, [frames, edit]
    elif inputs.role == "reranker":
        ours = inputs.for_score(edit, None, clip)
        system, user = RERANKER_SYSTEM, [f"<Instruct>: {inputs.prompts.rerank}<Query>:{edit}\n<Document>:", frames]
    else:
        ours = inputs.for_description(clip, edit, timestamps=False)
        before, _, after = inputs.prompts.describe_input.replace("{edit}", edit).partition("{source}")
        system, user = inputs.prompts.describe, [before, frames, after]
    theirs = by_the_checkpoint(inputs, system, user)["input_ids"][0].tolist()
    check.detail = f"{len(theirs)} token ids equal those of the checkpoint's template and processor"
    if ours.tokens != theirs:
        place = next(i for i, (a, b) in enumerate(zip([*ours.tokens, -1], [*theirs, -2], strict=False)) if a != b)
        here, there = (inputs.processor.tokenizer.decode(ids[place : place + 8]) for ids in (ours.tokens, theirs))
        check.expect(False, f"from token {place} we send {here!r}, and the checkpoint's template gives {there!r}")


def by_the_checkpoint(inputs: "Inputs", system: str, user: list[Any]) -> Any:
    """Prepares a chat with the checkpoint's own template and processor. The clips must already fit the grid."""
    clips = [part for part in user if isinstance(part, Frames)]
    content = [{"type": "video"} if isinstance(part, Frames) else {"type": "text", "text": part} for part in user]
    turns = [{"role": "system", "content": [{"type": "text", "text": system}]}, {"role": "user", "content": content}]
    # The rerankers come with a second template, for Sentence Transformers.
    templates = inputs.processor.chat_template
    text = inputs.processor.tokenizer.apply_chat_template(
        turns,
        chat_template=templates["default"] if isinstance(templates, dict) else templates,
        add_generation_prompt=True,
        enable_thinking=True,
        tokenize=False,
    )
    # The processor computes a frame's time as index / fps.
    times = [{"fps": 1, "frames_indices": list(clip.times), "total_num_frames": len(clip.times)} for clip in clips]
    options = {"do_sample_frames": False, "do_resize": False, "cap_pixels_per_frame": False}
    videos = {"videos": [clip.images for clip in clips], "video_metadata": times} if clips else {}
    return inputs.processor(text=[text], return_tensors="pt", **videos, **options | inputs.deployed.processor_args)
