"""The interface over HTTP."""

import asyncio
import base64
import io
import json
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Self

import httpx
import numpy as np
from pydantic import JsonValue

from cascade.common.whole_file import whole_file
from cascade.errors import InputError, UnavailableError
from cascade.footage import Frames, ViewName
from cascade.jobs.messages import GalleryJobKind, JobList, JobStatus, JobSummary
from cascade.queries import Query
from cascade.records import (
    Added,
    GalleryInfo,
    GalleryKeys,
    Original,
    Reindexed,
    Repaired,
    Transcribed,
    VideoInfo,
    VideoPage,
)
from cascade.results import SearchResult
from cascade.settings import Settings
from cascade.sync.destination import Destination, Metadata
from cascade.transcripts import Transcript
from covrage.arguments import job_kind, listed, require, transcript_of
from covrage.connection import Connection, events
from covrage.interface import File, Interface, OnRanking
from covrage.messages import (
    EVENT_STREAM,
    WARNINGS_HEADER,
    Health,
    ImportRequest,
    ImportStatus,
    ImportSummary,
    Links,
    ServerInfo,
    StageFrames,
    TranscriptList,
)
from covrage.notebook import OpenThumbnails, ReadThumbnail
from covrage.problems import ProblemDetails
from covrage.requests import as_json, body_of, gallery_path, segment, transcripts_path, video_path
from covrage.uploading import ServerDestination


class AsyncClient(Interface):
    """A client of a covrage server, with async methods."""

    _settings: Settings | None = None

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
        self._ask, self._another = self._connection.ask, partial(AsyncClient, url, api_key, retries=0)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.close()

    async def _add(
        self, path: File, video_id: str, gallery: str, metadata: Metadata | None, replace: bool, copy: bool | None
    ) -> Added:
        if copy is False:
            raise InputError(
                "a server stores a copy of what it is sent; `start_import(link=True)` links to its own files"
            )
        with body_of({} if metadata is None else {"metadata": metadata}, path) as body:
            return await self._ask(Added, "PUT", video_path(gallery, video_id), params={"replace": replace}, **body)

    async def video(self, video_id: str, *, gallery: str = "default") -> VideoInfo:
        return await self._ask(VideoInfo, "GET", video_path(gallery, video_id))

    async def videos(
        self,
        *,
        gallery: str = "default",
        after: str | None = None,
        limit: int = 100,
        filter: dict[str, JsonValue] | None = None,
        name: str = "",
    ) -> VideoPage:
        params = {"after": after, "limit": limit, "filter": as_json(filter) if filter else None, "name": name or None}
        return await self._ask(VideoPage, "GET", f"{gallery_path(gallery)}/videos", params=params)

    async def metadata_keys(self, *, gallery: str = "default") -> GalleryKeys:
        return await self._ask(GalleryKeys, "GET", f"{gallery_path(gallery)}/keys")

    async def update_metadata(
        self, video_id: str, metadata: dict[str, JsonValue] | None, *, gallery: str = "default"
    ) -> VideoInfo:
        with body_of({"metadata": metadata}, None) as body:
            return await self._ask(VideoInfo, "PATCH", video_path(gallery, video_id), **body)

    async def transcripts(self, video_id: str, *, gallery: str = "default") -> list[Transcript]:
        return (await self._ask(TranscriptList, "GET", transcripts_path(gallery, video_id))).transcripts

    async def set_transcript(self, video_id: str, transcript: Transcript, *, gallery: str = "default") -> VideoInfo:
        with body_of(transcript_of(transcript).model_dump(exclude_defaults=True), None) as body:
            return await self._ask(VideoInfo, "PUT", transcripts_path(gallery, video_id), **body)

    async def remove_transcripts(
        self, video_id: str, *, gallery: str = "default", name: str | None = None
    ) -> VideoInfo:
        return await self._ask(VideoInfo, "DELETE", transcripts_path(gallery, video_id), params={"name": name})

    async def remove(self, video_id: str, *, gallery: str = "default") -> None:
        await self._connection.read("DELETE", video_path(gallery, video_id))

    async def galleries(self) -> list[GalleryInfo]:
        return await self._ask(list[GalleryInfo], "GET", "/v1/galleries")

    async def gallery(self, name: str = "default") -> GalleryInfo:
        return await self._ask(GalleryInfo, "GET", gallery_path(name))

    async def drop(self, name: str) -> None:
        await self._connection.read("DELETE", gallery_path(name))

    async def repair(self, gallery: str = "default", *, check: bool = False) -> Repaired:
        report = await self._ask(Repaired, "POST", f"{gallery_path(gallery)}/repair", params=_checking(check))
        # An older server ignores the parameter, and its report has no `mended`.
        if check and "mended" not in report.model_fields_set:
            raise InputError("the server has repaired the gallery, but is too old to check its files; upgrade it")
        return report

    async def reindex(self, gallery: str = "default") -> Reindexed:
        return await self._ask(Reindexed, "POST", f"{gallery_path(gallery)}/reindex")

    async def transcribe(self, gallery: str = "default", *, video_id: str | None = None) -> Transcribed:
        path = f"{gallery_path(gallery)}/transcribe"
        return await self._ask(Transcribed, "POST", path, queue=True, params={"video": video_id})

    async def thumbnail(self, clip_id: str, *, gallery: str = "default") -> bytes:
        return await self._connection.read("GET", f"{gallery_path(gallery)}/thumbnail", params={"id": clip_id})

    async def links(self, ids: Sequence[str], *, gallery: str = "default", seconds: int = 900) -> Links:
        with body_of({"ids": listed(ids), "seconds": seconds}, None) as body:
            signed = await self._ask(Links, "POST", f"{gallery_path(gallery)}/links", **body)
        for link in signed.links:
            link.thumbnail, link.clip, link.media = map(self._connection.url, (link.thumbnail, link.clip, link.media))
        return signed

    async def frames(self, clip_id: str, stage: ViewName = "embed", *, gallery: str = "default") -> Frames:
        params = {"id": clip_id, "stage": stage, "format": "png"}
        encoded = await self._ask(StageFrames, "GET", f"{gallery_path(gallery)}/frames", params=params)
        return await asyncio.to_thread(_decoded, encoded)

    async def download(
        self, video_id: str, destination: File, *, gallery: str = "default", playable: bool = False
    ) -> None:
        params = {"id": video_id, "original": not playable}
        with whole_file(Path(destination)) as file:
            await self._connection.download(f"{gallery_path(gallery)}/media", params, file)

    async def save_clip(
        self,
        clip_id: str,
        destination: File,
        *,
        gallery: str = "default",
        start: float | None = None,
        end: float | None = None,
    ) -> list[str]:
        path, params = f"{gallery_path(gallery)}/clip", {"id": clip_id, "start": start, "end": end}
        with whole_file(Path(destination)) as file:
            async with self._connection.stream("GET", path, queue=True, params=params) as answer:
                async for chunk in answer.aiter_bytes():
                    file.write(chunk)
        return list(json.loads(answer.headers.get(WARNINGS_HEADER, "[]")))

    async def original(self, video_id: str, *, gallery: str = "default") -> Original:
        path = f"{gallery_path(gallery)}/original"
        found = await self._ask(Original, "GET", path, queue=True, params={"id": video_id})
        return found.model_copy(update={"url": self._connection.url(found.url)})

    async def save_vectors(self, destination: File, *, gallery: str = "default") -> None:
        with whole_file(Path(destination)) as file:
            ending = b""
            async with self._connection.stream("GET", f"{gallery_path(gallery)}/vectors") as answer:
                async for chunk in answer.aiter_bytes():
                    file.write(chunk)
                    ending = (ending + chunk)[-4:]
            # A proxy may end a broken answer as if it were whole. Only a whole Parquet file ends in this mark.
            if ending != b"PAR1":
                raise UnavailableError("the server's answer ended before the last vector; its log says why")

    async def import_status(self, import_id: str) -> ImportStatus:
        return await self._ask(ImportStatus, "GET", f"/v1/imports/{segment(import_id)}")

    async def cancel_import(self, import_id: str) -> ImportStatus:
        return await self._ask(ImportStatus, "DELETE", f"/v1/imports/{segment(import_id)}")

    async def imports(self, limit: int = 20) -> list[ImportSummary]:
        return await self._ask(list[ImportSummary], "GET", "/v1/imports", params={"limit": limit})

    async def start_job(self, kind: GalleryJobKind, gallery: str = "default", *, check: bool = False) -> JobStatus:
        method, path = ("DELETE", "") if job_kind(kind, check) == "drop" else ("POST", f"/{kind}")
        headers, params = {"Prefer": "respond-async"}, _checking(check)
        return await self._ask(JobStatus, method, gallery_path(gallery) + path, headers=headers, params=params)

    async def job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._ask(JobStatus, "GET", f"{gallery_path(gallery)}/jobs/{segment(job_id)}")

    async def cancel_job(self, job_id: str, *, gallery: str = "default") -> JobStatus:
        return await self._ask(JobStatus, "DELETE", f"{gallery_path(gallery)}/jobs/{segment(job_id)}")

    async def jobs(self, gallery: str = "default") -> list[JobSummary]:
        return (await self._ask(JobList, "GET", f"{gallery_path(gallery)}/jobs", params={"transcriptions": True})).jobs

    async def info(self) -> ServerInfo:
        return await self._ask(ServerInfo, "GET", "/v1/info")

    async def check(self) -> None:
        await self._ask(Health, "GET", "/readyz", retry=False)

    async def _search(
        self, query: Query, video: File | None, gallery: str, video_url: str | None, on_ranking: OnRanking | None
    ) -> SearchResult:
        final = None
        async with aclosing(self._rankings("search", query, video, gallery, video_url)) as rankings:
            async for ranking in rankings:
                if ranking.trace.ranking == "final":
                    final = ranking
                elif on_ranking:
                    on_ranking(ranking)
        if final is None:
            raise UnavailableError("the server's answer ended before the final ranking")
        return final

    async def _matches(
        self, query: Query, video: File | None, gallery: str, video_url: str | None
    ) -> AsyncGenerator[SearchResult]:
        more = True
        async with aclosing(self._rankings("matches", query, video, gallery, video_url)) as pages:
            async for page in pages:
                more = page.more
                yield page
        if more:
            raise UnavailableError("the server's answer ended before the last match")

    async def _rankings(
        self, route: str, query: Query, video: File | None, gallery: str, video_url: str | None
    ) -> AsyncGenerator[SearchResult]:
        # Defaults are left out, so that an older server is sent no field that it does not know.
        asked = {name: value for name, value in query if value != Query.model_fields[name].default}
        if video_url is not None:
            asked["video_url"] = video_url
        with body_of(asked, video, accept=EVENT_STREAM) as body:
            async with self._connection.stream("POST", f"{gallery_path(gallery)}/{route}", **body) as response:
                async for name, data in events(response):
                    if name == "error":
                        raise self._connection.parse(ProblemDetails, data).error()
                    if name == "ranking":
                        yield self._connection.parse(SearchResult, data)

    def _thumbnails(self, gallery: str) -> OpenThumbnails:
        @asynccontextmanager
        async def opened() -> AsyncIterator[ReadThumbnail]:
            async with self._another() as client:
                yield partial(client.thumbnail, gallery=gallery)

        return opened

    async def _destination(self, gallery: str, copy: bool) -> tuple[Destination, Settings]:
        return ServerDestination(self._connection, gallery), self._settings or Settings.load()

    async def _start_import(self, gallery: str, request: ImportRequest) -> ImportStatus:
        with body_of(request.model_dump(exclude_defaults=True), None) as body:
            return await self._ask(ImportStatus, "POST", f"{gallery_path(gallery)}/imports", **body)


def client_for(settings: Settings) -> AsyncClient:
    """A client of the server that the settings name. Its `index` reads buckets as these settings say."""
    client = AsyncClient(settings.server or "", settings.api_key.get_secret_value() if settings.api_key else None)
    client._settings = settings
    return client


def _checking(check: bool) -> dict[str, bool]:
    return {"check": True} if check else {}


def _decoded(encoded: StageFrames) -> Frames:
    from PIL import Image

    files = [io.BytesIO(base64.b64decode(frame.image.partition(",")[2])) for frame in encoded.frames]
    images = np.stack([np.asarray(Image.open(file, formats=["PNG"])) for file in files])
    return Frames(images, tuple(frame.time for frame in encoded.frames), encoded.duration)
