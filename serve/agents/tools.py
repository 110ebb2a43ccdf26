"""The tools. Each is a model of its arguments, and its docstring is what the agent is told."""

import asyncio
import base64
import io
from abc import abstractmethod
from pathlib import Path
from typing import ClassVar

import numpy as np
from mcp.types import ContentBlock, ImageContent, TextContent
from PIL import Image
from pydantic import Field
from pydantic_core import to_json

from cascade.common.schema import Strict
from cascade.errors import InputError
from cascade.footage import Frames
from cascade.queries import Query
from covrage.export.messages import Pick
from covrage.interface import Interface


class Tool(Strict):
    name: ClassVar[str]
    writes: ClassVar[bool] = False

    @abstractmethod
    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        """`folder` is where the user lets files be written."""


class _InGallery(Tool):
    gallery: str = "default"
    """The gallery's name."""


class Search(Query, _InGallery):
    """Finds clips by a description (`edit`), a source clip (`video_id`) and what should differ, or words (`said`).

    To refine a search, repeat it with hits' ids in `like`, `unlike` or `exclude`. A `filter` looks like
    {"camera": "A", "$duration": {"$gte": 5}}, and `list_keys` gives its keys.
    """

    name = "search"

    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        query = Query(**self.model_dump(exclude_unset=True, exclude={"gallery"}))
        result = await backend.search(query, gallery=self.gallery)
        # The rest of the trace is for whoever tunes the cascade, and would fill the agent's context.
        shown = result.model_dump(exclude={"trace"}, exclude_none=True)
        return _json(shown | {"trace": result.trace.model_dump(include={"profile", "degraded"})})


class LookAtFrames(_InGallery):
    """Shows a few frames of a clip, each after its time in seconds from the clip's start."""

    name = "frames"

    id: str
    """A clip's id, as a search gives it."""
    count: int = Field(4, ge=1, le=16)
    """The most frames to show."""

    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        return await asyncio.to_thread(_pictures, await backend.frames(self.id, gallery=self.gallery), self.count)


class SaveClip(_InGallery, Pick):
    """Saves a clip, or a range of a video, as an MP4 in the user's folder, and returns its path and any warnings.

    For a hit of `said`, give the `start` and `end` of its `passage`, which hold the whole sentence.
    """

    name = "save_clip"
    writes = True

    gallery: str = "default"
    """The gallery's name."""

    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        # The agent gives no path. The name is made from the id, and is never that of an existing file or link.
        exported = await backend.export(self, gallery=self.gallery, save=folder)
        if exported.failed:
            raise InputError(exported.failed[0].error)
        return _json({"path": next(iter(exported.clips.values())), "warnings": exported.warnings})


class ListGalleries(Tool):
    """Lists the galleries, with their numbers of videos and clips."""

    name = "list_galleries"

    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        return _json(await backend.galleries())


class ListKeys(_InGallery):
    """Lists the metadata keys that a search's `filter` can use, with their common values."""

    name = "list_keys"

    async def run(self, backend: Interface, folder: Path | None) -> list[ContentBlock]:
        return _json(await backend.metadata_keys(gallery=self.gallery))


TOOLS: tuple[type[Tool], ...] = (Search, LookAtFrames, SaveClip, ListGalleries, ListKeys)


def _json(value: object) -> list[ContentBlock]:
    return [TextContent(text=to_json(value).decode())]


def _pictures(frames: Frames, count: int) -> list[ContentBlock]:
    blocks: list[ContentBlock] = []
    for part in np.array_split(np.arange(len(frames.times)), min(count, len(frames.times))):
        middle, file = part[len(part) // 2], io.BytesIO()
        Image.fromarray(frames.images[middle]).save(file, "jpeg", quality=85)
        blocks.append(TextContent(text=f"{frames.times[middle]:.2f} s"))
        blocks.append(ImageContent(data=base64.b64encode(file.getvalue()).decode(), mime_type="image/jpeg"))
    return blocks
