"""The async client. `blocking.py` makes the other client, and the local library, from its methods."""

import asyncio
import base64
import io
import json
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO, Self, Unpack, get_args
from urllib.parse import quote

import httpx
import numpy as np
from pydantic import JsonValue, ValidationError

from cascade.errors import InputError, UnavailableError, VideoError, explain
from cascade.footage import Frames, ViewName
from cascade.jobs.messages import GalleryJobKind, JobList, JobStatus, JobSummary
from cascade.queries import Query
from cascade.records import Added, GalleryInfo, GalleryKeys, Original, Reindexed, Repaired, VideoInfo, VideoPage
from cascade.results import SearchResult
from covrage.arguments import QueryFields, checked, query_of, require
from covrage.connection import Connection, events
from covrage.messages import (
    EVENT_STREAM,
    Health,
    ImportRequest,
    ImportSource,
    ImportStatus,
    ImportSummary,
    Links,
    ServerInfo,
    StageFrames,
)
from covrage.problems import ProblemDetails

File = Path | str


class AsyncClient:
    def __init__(
        self,
        url: str = "http://localhost:8000",
        api_key: str | None = None,
        *,
        timeout: float | None = None,
        retries: int = 3,
    ) -> None:
        """`timeout` is the most seconds of silence. `retries` counts tries after a 429 or 503 with Retry-After."""
        require("the server's url", url, (str, httpx.URL), "text")
        require("the api_key", api_key, (str, type(None)), "text")
        require("the timeout", timeout, (Real, type(None)), "a number of seconds")
        require("retries", retries, (Real,), "a whole number")
        self._connection = Connection(url, api_key, timeout, retries)
        self._ask = self._connection.ask

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.close()

    @checked
    async def search(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        on_ranking: Callable[[SearchResult], None] | None = None,
        **fields: Unpack[QueryFields],
    ) -> SearchResult:
        """The final ranking for an edit or a `Query`, whose fields may also be given as keywords.

        `video` is a source from outside the gallery. `on_ranking` is given each earlier ranking.
        """
        async with aclosing(self.stream(query, video, gallery=gallery, video_url=video_url, **fields)) as rankings:
            async for ranking in rankings:
                if on_ranking and ranking.trace.ranking != "final":
                    on_ranking(ranking)
        return ranking

    @checked
    async def stream(
        self,
        query: Query | str | None = None,
        video: File | None = None,
        *,
        gallery: str = "default",
        video_url: str | None = None,
        **fields: Unpack[QueryFields],
    ) -> AsyncGenerator[SearchResult]:
        """Each ranking as it comes, ending with the final one. Closing this stops the work."""
        # Defaults are left out, so that an older server is sent no field that it does not know.
        asked = {name: value for name, value in query_of(query, fields) if value != Query.model_fields[name].default}
        asked |= {} if video_url is None else {"video_url": video_url}
        path, final = f"{gallery_path(gallery)}/search", False
        with body_of(asked, video, accept=EVENT_STREAM) as body:
            async with self._connection.stream("POST", path, **body) as response:
                async for name, data in events(response):
                    if name == "error":
                        raise self._connection.parse(ProblemDetails, data).error()
                    if name == "ranking":
                        ranking = self._connection.parse(SearchResult, data)
                        final = ranking.trace.ranking == "final"
                        yield ranking
        if not final:
            raise UnavailableError("the server's answer ended before the final ranking")

    @checked
    async def add(
        self,
        path: File,
        video_id: str,
        *,
        gallery: str = "default",
        metadata: dict[str, JsonValue] | None = None,
        replace: bool = False,
    ) -> Added:
        """Returns once the video is searchable. Without `metadata`, what is stored is kept."""
        with body_of({} if metadata is None else {"metadata": metadata}, path) as body:
            return await self._ask(Added, "PUT", video_path(gallery, video_id), params={"replace": replace}, **body)

    @checked
    async def video(self, video_id: str, *, gallery: str = "default") -> VideoInfo:
        return await self._ask(VideoInfo, "GET", video_path(gallery, video_id))

    @checked
    async def videos(
        self,
        *,
        gallery: str = "default",
        after: str | None = None,
        limit: int = 100,
        filter: dict[str, JsonValue] | None = None,
        name: str = "",
    ) -> VideoPage:
        """A page of videos, in the order of their ids. `name` is text that an id must hold, in either case."""
        params = {"after": after, "limit": limit, "filter": _json(filter) if filter else None, "name": name or None}
        return await self._ask(VideoPage, "GET", f"{gallery_path(gallery)}/videos", params=params)

    @checked
    async def metadata_keys(self, *, gallery: str = "default") -> GalleryKeys:
        """The keys that a filter can use, with their common values."""
        return await self._ask(GalleryKeys, "GET", f"{gallery_path(gallery)}/keys")

    @checked
    async def update_metadata(
        self, video_id: str, metadata: dict[str, JsonValue] | None, *, gallery: str = "default"
    ) -> VideoInfo:
        """Merges `metadata` into what the video has. A None removes its key, and None alone removes them all."""
        with body_of({"metadata": metadata}, None) as body:
            return await self._ask(VideoInfo, "PATCH", video_path(gallery, video_id), **body)

    @checked
    async def remove(self, video_id: str, *, gallery: str = "default") -> None:
        await self._connection.read("DELETE", video_path(gallery, video_id))

    async def galleries(self) -> list[GalleryInfo]:
        return await self._ask(list[GalleryInfo], "GET", "/v1/galleries")

    @checked
    async def gallery(self, name: str = "default") -> GalleryInfo:
        return await self._ask(GalleryInfo, "GET", gallery_path(name))

    @checked
    async def drop(self, name: str) -> None:
        await self._connection.read("DELETE", gallery_path(name))

    @checked
    async def repair(self, gallery: str = "default") -> Repaired:
        return await self._ask(Repaired, "POST", f"{gallery_path(gallery)}/repair")

    @checked
    async def reindex(self, gallery: str = "default") -> Reindexed:
        return await self._ask(Reindexed, "POST", f"{gallery_path(gallery)}/reindex")

    @checked
    async def thumbnail(self, clip_id: str, *, gallery: str = "default") -> bytes:
        """A JPEG."""
        return await self._connection.read("GET", f"{gallery_path(gallery)}/thumbnail", params={"id": clip_id})

    @checked
    async def links(self, ids: Sequence[str], *, gallery: str = "default", seconds: int = 900) -> Links:
        """For each clip, URLs that a page can show for a while without a key."""
        with body_of({"ids": [ids] if isinstance(ids, str) else [*ids], "seconds": seconds}, None) as body:
            signed = await self._ask(Links, "POST", f"{gallery_path(gallery)}/links", **body)
        for link in signed.links:
            link.thumbnail, link.clip, link.media = map(self._connection.url, (link.thumbnail, link.clip, link.media))
        return signed

    @checked
    async def frames(self, clip_id: str, stage: ViewName = "embed", *, gallery: str = "default") -> Frames:
        """The exact pixels that a stage sees."""
        params = {"id": clip_id, "stage": stage, "format": "png"}
        encoded = await self._ask(StageFrames, "GET", f"{gallery_path(gallery)}/frames", params=params)
        return await asyncio.to_thread(_decoded, encoded)

    @checked
    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        """Saves the original, or the copy that browsers play. The file appears whole or not at all."""
        params = {"id": video_id, "original": not playable}
        with whole_file(Path(destination)) as file:
            await self._connection.download(f"{gallery_path(gallery)}/media", params, file)

    @checked
    async def save_clip(
        self,
        clip_id: str,
        destination: File,
        *,
        gallery: str = "default",
        start: float | None = None,
        end: float | None = None,
    ) -> None:
        """Writes a clip as an MP4, whole or not at all. `start` and `end` go with a video's id."""
        params = {"id": clip_id, "start": start, "end": end}
        with whole_file(Path(destination)) as file:
            async with self._connection.stream(
                "GET", f"{gallery_path(gallery)}/clip", queue=True, params=params
            ) as answer:
                async for chunk in answer.aiter_bytes():
                    file.write(chunk)

    @checked
    async def original(self, video_id: str, *, gallery: str = "default") -> Original:
        """Where a video's file is, with its frame rate and timecode."""
        found = await self._ask(
            Original, "GET", f"{gallery_path(gallery)}/original", queue=True, params={"id": video_id}
        )
        return found.model_copy(update={"url": self._connection.url(found.url)})

    @checked
    async def start_import(
        self,
        sources: Sequence[ImportSource | str],
        *,
        gallery: str = "default",
        replace: bool = False,
        link: bool = False,
        prune: bool = False,
    ) -> ImportStatus:
        """Adds bucket prefixes and folders, in the background. A server reads its own folders, and also URLs."""
        request = import_request(sources, replace=replace, link=link, prune=prune)
        with body_of(request.model_dump(exclude_defaults=True), None) as body:
            return await self._ask(ImportStatus, "POST", f"{gallery_path(gallery)}/imports", **body)

    @checked
    async def import_status(self, import_id: str) -> ImportStatus:
        return await self._ask(ImportStatus, "GET", f"/v1/imports/{_segment(import_id)}")

    @checked
    async def wait_for_import(
        self, import_id: str, on_progress: Callable[[ImportStatus], None] | None = None
    ) -> ImportStatus:
        return await follow(lambda: self.import_status(import_id), on_progress)

    @checked
    async def cancel_import(self, import_id: str) -> ImportStatus:
        return await self._ask(ImportStatus, "DELETE", f"/v1/imports/{_segment(import_id)}")

    @checked
    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        """The newest first."""
        return await self._ask(list[ImportSummary], "GET", "/v1/imports", params={"limit": limit})

    @checked
    async def start_job(self, kind: GalleryJobKind, gallery: str = "default") -> JobStatus:
        """As `reindex`, `repair` or `drop`, without waiting for the end."""
        method, path = ("DELETE", "") if job_kind(kind) == "drop" else ("POST", f"/{kind}")
        return await self._ask(JobStatus, method, gallery_path(gallery) + path, headers={"Prefer": "respond-async"})

    @checked
    async def job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._ask(JobStatus, "GET", f"{gallery_path(gallery)}/jobs/{_segment(job_id)}")

    @checked
    async def cancel_job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._ask(JobStatus, "DELETE", f"{gallery_path(gallery)}/jobs/{_segment(job_id)}")

    @checked
    async def jobs(self, gallery: str = "default") -> list[JobSummary]:
        """The newest 20 and any older one that is unfinished, the newest first."""
        return (await self._ask(JobList, "GET", f"{gallery_path(gallery)}/jobs")).jobs

    async def info(self) -> ServerInfo:
        return await self._ask(ServerInfo, "GET", "/v1/info")

    async def check(self) -> None:
        """Raises at once unless a search would work."""
        await self._ask(Health, "GET", "/readyz", retry=False)


async def follow(
    look: Callable[[], Awaitable[ImportStatus]], on_progress: Callable[[ImportStatus], None] | None
) -> ImportStatus:
    while not (status := await look()).finished:
        if on_progress:
            on_progress(status)
        await asyncio.sleep(0.5)
    return status


def import_request(sources: Sequence[ImportSource | str], **options: bool) -> ImportRequest:
    try:
        return ImportRequest(sources=[sources] if isinstance(sources, str) else [*sources], **options)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def job_kind(kind: GalleryJobKind) -> GalleryJobKind:
    if kind not in get_args(GalleryJobKind):
        raise InputError(f"a job's kind is reindex, repair or drop, not {kind!r}; `start_import` starts an import")
    return kind


@contextmanager
def whole_file(destination: Path) -> Iterator[BinaryIO]:
    partial = Path(f"{destination}.part")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(destination)
    finally:
        partial.unlink(missing_ok=True)


def _segment(name: str) -> str:
    if not name:
        raise InputError("a name or id cannot be empty")
    # A bare `..` would be resolved on the way, and `DELETE .../videos/..` would then drop the gallery.
    return quote(name, safe="", errors="surrogatepass") if name.strip(".") else "%2E" * len(name)


def gallery_path(name: str) -> str:
    # The server decodes a path before routing it, so a slash here would reach another route.
    if "/" in name:
        raise InputError(f"a gallery's name cannot hold a slash: {name!r}")
    return f"/v1/galleries/{_segment(name)}"


def video_path(gallery: str, video_id: str) -> str:
    return f"{gallery_path(gallery)}/videos/{_segment(video_id)}"


@contextmanager
def body_of(fields: dict[str, Any], video: File | None, accept: str = "application/json") -> Iterator[dict[str, Any]]:
    """JSON, or with a video a form, which httpx reads from disk a piece at a time."""
    if video is None:
        yield {"content": _json(fields), "headers": {"Content-Type": "application/json", "Accept": accept}}
        return
    texts = {name: value if isinstance(value, str) else _json(value) for name, value in fields.items()}
    try:
        file = Path(video).open("rb")  # noqa: SIM115
    except OSError as error:
        raise VideoError(f"cannot read {video}: {error.strerror}") from None
    with file:
        yield {"data": texts, "files": {"video": ("video", file)}, "headers": {"Accept": accept}}


def _json(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot be sent as JSON: {error}") from None


def _decoded(encoded: StageFrames) -> Frames:
    from PIL import Image

    files = [io.BytesIO(base64.b64decode(frame.image.partition(",")[2])) for frame in encoded.frames]
    images = np.stack([np.asarray(Image.open(file, formats=["PNG"])) for file in files])
    return Frames(images, tuple(frame.time for frame in encoded.frames), encoded.duration)
