"""Clips and text in the form that a server takes."""

import base64
import io
import itertools
import re
from dataclasses import dataclass
from typing import Self

from PIL import Image

from cascade.footage import Frames, Images
from cascade.models.chat.chats import Chat, fit
from cascade.models.servers.connection import Json
from cascade.video.packs import jpeg

CELL = 32
"""The side of the square of pixels that one of Qwen's tokens stands for."""
FRAMES_PER_STEP = 2
# vLLM takes a frame's time as a whole index over a rate.
_TICKS = 1_000_000
# How control tokens begin, in any model family: <|im_end|>, </think>, <start_of_turn>, [INST], [img-0].
_CONTROL = re.compile(r"[<＜◁](?!\s)|\[(?=/?[A-Za-z_][\w-]*\])")


@dataclass(frozen=True)
class Clip:
    parts: list[Json]
    size: int
    times: tuple[float, ...] = ()
    """The frames' times, which vLLM must be given beside the message."""
    duration: float = 0

    @classmethod
    def as_video(cls, frames: Frames) -> Self:
        """Encodes the frames as vLLM's list of frames. PNG is accepted under the JPEG label, and is lossless."""
        url = "data:video/jpeg;base64," + ",".join(map(_png, fit(frames.images, CELL)))
        return cls([_media("video_url", url)], len(url), frames.times, frames.duration)

    @classmethod
    def as_pictures(cls, frames: Frames) -> Self:
        """Encodes the frames as separate pictures, which is the only form that every chat server takes."""
        urls = [f"data:image/jpeg;base64,{base64.b64encode(jpeg(image)).decode()}" for image in frames.images]
        parts: list[Json] = []
        for time, url in zip(frames.times, urls, strict=True):
            parts += [_text(f"\nAt {time:.1f} s:"), _media("image_url", url)]
        return cls(parts, sum(map(len, urls)))

    @classmethod
    def probes(cls, images: Images) -> list[Self]:
        urls = (f"data:image/png;base64,{_png(image)}" for image in fit(images, CELL))
        return [cls([_media("image_url", url)], len(url)) for url in urls]


def plain(text: str) -> str:
    """Breaks up anything that spells a control token with a space, since a server tokenises the whole prompt."""
    return _CONTROL.sub(r"\g<0> ", text.encode(errors="replace").decode())


def messages(chat: Chat[Clip]) -> list[Json]:
    content: list[Json] = []
    parts = (part for piece in chat.user for part in ([_text(piece)] if isinstance(piece, str) else piece.parts))
    # Some servers put a line break between two texts.
    for is_text, run in itertools.groupby(parts, key=lambda part: part["type"] == "text"):
        alike = list(run)
        content += [_text("".join(part["text"] for part in alike))] if is_text else alike
    content = [part for part in content if part.get("text") != ""]
    return [{"role": "system", "content": chat.system}, {"role": "user", "content": content}]


def for_vllm(chat: Chat[Clip]) -> Json:
    """Returns the request body, with the options that stop vLLM from resizing or resampling the frames."""
    body: Json = {"messages": messages(chat), "add_generation_prompt": True}
    clips = [part for part in chat.user if isinstance(part, Clip)]
    if clips:
        body["mm_processor_kwargs"] = {"do_resize": False}
    if clips and clips[-1].times:
        body["media_io_kwargs"] = {"video": {"num_frames": -1, **_timing(clips)}}
    return body


def _timing(clips: list[Clip]) -> Json:
    """Returns the timing of the last clip, the one to be judged, since vLLM takes one timing for a whole request."""
    times, duration = clips[-1].times, clips[-1].duration
    if any(len(clip.times) != len(times) for clip in clips):
        return {"fps": len(times) / duration if duration else 1}
    ticks = [round(time * _TICKS) for time in times]
    return {"fps": _TICKS, "frames_indices": ticks, "total_num_frames": max(ticks) + len(ticks)}


def _text(text: str) -> Json:
    return {"type": "text", "text": text}


def _media(kind: str, url: str) -> Json:
    return {"type": kind, kind: {"url": url}}


def _png(image: Images) -> str:
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, "PNG", compress_level=1)
    return base64.b64encode(buffer.getvalue()).decode()
