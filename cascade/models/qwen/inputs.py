"""Everything that a Qwen model is given, as token ids and pixel patches. Both back ends run exactly this.

Prompts are put together from token ids, never from one string, so text cannot turn into a control token and a
prepared clip can go into any number of prompts.
"""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import JsonValue
from tokenizers import Tokenizer
from transformers import AutoConfig, AutoProcessor

from cascade.errors import ModelError, SettingsError
from cascade.footage import Frames, Images
from cascade.models.chat import chats
from cascade.models.chat.chats import Chat
from cascade.models.chat.prompts import read_prompts
from cascade.models.checkpoints import weights_digest
from cascade.settings import Settings
from cascade.settings.profiles import Role

# Pixels stay bytes until they reach the model's device: a quarter of the size to keep and to send.
_AS_GIVEN = {"do_resize": False, "do_rescale": False, "do_normalize": False, "return_tensors": "pt"}


@dataclass(frozen=True, eq=False)
class Visual:
    """A clip or a picture, ready for a model."""

    id: str
    """Identifies the pixels. The engine's caches trust it, so two different inputs must never share an id."""
    kind: Literal["video", "image"]
    patches: torch.Tensor
    grid: torch.Tensor
    """Patches in time, height and width, as one row."""
    tokens: tuple[int, ...]
    is_visual: torch.Tensor
    """Which of `tokens` stand for pixels. The others are times and marks."""


@dataclass(frozen=True)
class Prompt:
    tokens: list[int]
    visuals: list[tuple[int, Visual]]
    """Each visual, with the position of its first token."""


Part = str | int | Visual
"""Plain text, a control token's id, or pixels."""


class Inputs:
    def __init__(self, settings: Settings, role: Role, folder: Path) -> None:
        self.role, self.folder = role, folder
        self.deployed = settings.qwen.deployed(role, settings.profile)
        self.prompts = read_prompts(settings.qwen.prompts)
        self.config = AutoConfig.from_pretrained(folder)
        self.processor = AutoProcessor.from_pretrained(folder)
        self._pooled_token = settings.qwen.pooled_token
        self._tokenizer = self.processor.tokenizer.backend_tokenizer
        self._plain = _without_control_tokens(self._tokenizer)

        video = self.processor.video_processor
        self.cell: int = video.patch_size * video.merge_size
        """The side of the square of pixels that one token stands for."""
        self.frames_per_step: int = video.temporal_patch_size
        self._merged: int = video.merge_size**2
        self._turn, self._end_turn = self.token("<|im_start|>"), self.token("<|im_end|>")
        self._open, self._close = self.token("<|vision_start|>"), self.token("<|vision_end|>")
        self.stop_tokens = [self._end_turn, self.token("<|endoftext|>")]
        # What the tokenizer itself appends to any text.
        self._ending: list[int] = self._tokenizer.encode("").ids

    def token(self, name: str) -> int:
        found: int | None = self._tokenizer.token_to_id(name)
        if found is None:
            raise SettingsError(f"the tokenizer in {self.folder} has no token {name}: check qwen.{self.role}.model")
        return found

    def video(self, key: str, frames: Frames) -> Visual:
        """Prepares the frames with their own times. The last frame is repeated to fill a temporal patch."""
        step = self.frames_per_step
        order = [min(index, len(frames.times) - 1) for index in range(-(-len(frames.times) // step) * step)]
        options = {**_AS_GIVEN, "cap_pixels_per_frame": False, **self.deployed.processor_args}
        pixels = torch.from_numpy(chats.fit(frames.images, self.cell)[order]).permute(0, 3, 1, 2)
        made = self.processor.video_processor(
            videos=[pixels], do_sample_frames=False, input_data_format="channels_first", **options
        )
        grid, pad = made["video_grid_thw"], self.token("<|video_pad|>")
        block = [self._open, *[pad] * (int(grid[0, 1:].prod()) // self._merged), self._close]
        tokens: list[int] = []
        for first, last in zip(order[::step], order[step - 1 :: step], strict=True):
            tokens += [*self._encode(f"<{(frames.times[first] + frames.times[last]) / 2:.1f} seconds>"), *block]
        return Visual(key, "video", made["pixel_values_videos"], grid, tuple(tokens), torch.tensor(tokens) == pad)

    def pictures(self, images: Images) -> list[Visual]:
        options = {**_AS_GIVEN, "input_data_format": "channels_last", **self.deployed.processor_args}
        fitted = chats.fit(images, self.cell)
        made = self.processor.image_processor(images=list(torch.tensor(fitted)), **options)
        patches, grids = made["pixel_values"].chunk(len(fitted)), made["image_grid_thw"].split(1)
        tokens = (self.token("<|image_pad|>"),) * (len(patches[0]) // self._merged)
        every = torch.ones(len(tokens), dtype=torch.bool)
        return [
            Visual(f"{image.shape}/{hashlib.sha256(image.tobytes()).hexdigest()}", "image", own, grid, tokens, every)
            for image, own, grid in zip(fitted, patches, grids, strict=True)
        ]

    def normalised(self, patches: torch.Tensor) -> torch.Tensor:
        """Normalises byte patches for the model's first layer. vLLM does this step itself."""
        image = self.processor.image_processor
        mean, deviation = (
            patches.new_tensor(v, dtype=torch.float32)[:, None] for v in (image.image_mean, image.image_std)
        )
        by_channel = patches.unflatten(1, (3, -1)).float() * image.rescale_factor
        return ((by_channel - mean) / deviation).flatten(1)

    def for_gallery(self, visual: Visual) -> Prompt:
        return self._chat(chats.for_gallery(self.prompts, visual))

    def for_query(self, source: Visual | None, text: str | None) -> Prompt:
        return self._chat(chats.for_query(self.prompts, source, text))

    def for_score(self, text: str, source: Visual | None, candidate: Visual) -> Prompt:
        return self._chat(chats.for_score(self.prompts, text, source, candidate))

    def for_description(self, source: Visual, edit: str, timestamps: bool) -> Prompt:
        return self._ask(chats.for_description(self.prompts, source, edit, timestamps))

    def for_verdict(self, source: Visual, edit: str, candidate: Visual, timestamps: bool) -> Prompt:
        return self._ask(chats.for_verdict(self.prompts, source, edit, candidate, timestamps))

    def answer(self, generated: Sequence[int]) -> str:
        """Decodes what follows the thinking. Only the control token `</think>` ends it, not text that spells one."""
        opening, closing = self.token("<think>"), self.token("</think>")
        marks = [place for place, token in enumerate(generated) if token in (opening, closing)]
        if not marks or generated[marks[-1]] != closing:
            raise ModelError("the generator stopped before it finished thinking")
        text: str = self._tokenizer.decode(list(generated[marks[-1] + 1 :]), skip_special_tokens=True)
        return text

    def check_pooled_token(self) -> None:
        found = self._tokenizer.decode(self.for_query(None, "text").tokens[-1:], skip_special_tokens=False)
        if found != self._pooled_token:
            raise SettingsError(
                f"the embedder would pool {found!r}, not {self._pooled_token!r}: its tokenizer does not append the "
                "end token. Restore the checkpoint's own tokenizer.json, or set qwen.pooled_token if this is intended"
            )

    def fingerprint(self) -> dict[str, JsonValue]:
        image = self.processor.image_processor
        return {
            "weights": weights_digest(self.folder),
            "quantization": self.deployed.quantization,
            "instruction": self.prompts.gallery,
            "pooled_token": self._pooled_token,
            "layout": "outer vision marks, the mean true time of each step",
            "resize": f"bicubic to the nearest multiple of {self.cell}",
            "normalisation": [*image.image_mean, *image.image_std],
            "processor_args": self.deployed.processor_args,
        }

    def _ask(self, chat: Chat[Visual]) -> Prompt:
        return self._chat(chat, opening=[self.token("<think>"), "\n"])

    def _chat(self, chat: Chat[Visual], opening: Iterable[Part] = ()) -> Prompt:
        parts: list[Part] = [self._turn, f"system\n{chat.system}", self._end_turn, "\n"]
        parts += [self._turn, "user\n", *chat.user, self._end_turn, "\n"]
        parts += [self._turn, "assistant\n", *opening, *self._ending]
        prompt = Prompt([], [])
        # Neighbouring texts are tokenised as one, as they would be in a whole prompt.
        for is_text, run in itertools.groupby(parts, key=lambda part: isinstance(part, str)):
            for part in ["".join(map(str, run))] if is_text else run:
                self._append(prompt, part)
        return prompt

    def _append(self, prompt: Prompt, part: Part) -> None:
        if isinstance(part, Visual):
            prompt.visuals.append((len(prompt.tokens) + 1, part))
            prompt.tokens.extend((self._open, *part.tokens, self._close))
        else:
            prompt.tokens.extend(self._encode(part) if isinstance(part, str) else [part])

    def _encode(self, text: str) -> tuple[int, ...]:
        # A lone surrogate, as from a file name, is not text that a tokenizer takes.
        return tuple(self._plain.encode(text.encode(errors="replace").decode()).ids)


def _without_control_tokens(tokenizer: Any) -> Any:
    """Copies the tokenizer without added tokens. `split_special_tokens` misses `</think>`, which is not special."""
    plain = Tokenizer(tokenizer.model)
    plain.normalizer, plain.pre_tokenizer = tokenizer.normalizer, tokenizer.pre_tokenizer
    return plain
