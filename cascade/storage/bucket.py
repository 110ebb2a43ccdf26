"""A store in S3, Google Cloud Storage or Azure, through obstore."""

import asyncio
import json
import logging
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from obstore.exceptions import AlreadyExistsError, BaseError, InvalidPathError, PreconditionError
from obstore.exceptions import NotFoundError as ObjectNotFoundError
from obstore.store import S3Store, from_url
from tenacity import AsyncRetrying, retry_if_exception, stop_after_delay, wait_random

from cascade.errors import InputError, NotFoundError, SettingsError, StorageError
from cascade.settings.storage import Store as StoreSettings
from cascade.storage.aws_profiles import with_profile
from cascade.storage.s3_calls import abort_uploads, list_s3
from cascade.storage.store import RefusedWriteError, Tag, Versioned

log = logging.getLogger(__name__)

_S3_SCHEMES = ("s3", "s3a")
_SCHEMES = (*_S3_SCHEMES, "gs", "az", "abfs", "abfss")
_TAGS = ("e_tag", "version")
_CHUNK = 1 << 20
_THROTTLED = re.compile(r"status code: (429|503)|\(code: (SlowDown|TooManyRequests)\)")


class Facts(NamedTuple):
    size: int
    etag: str

    @classmethod
    def of(cls, found: Any) -> "Facts":
        # Some services quote the ETag in a listing but not in a header, and a few have no ETag.
        return cls(found["size"], (found["e_tag"] or found["last_modified"].isoformat()).strip('"'))


class BucketStore:
    def __init__(self, url: str, settings: StoreSettings) -> None:
        if (scheme := url.partition("://")[0]) not in _SCHEMES:
            raise InputError(f"{url} is neither a folder nor a bucket; a bucket begins with s3://, gs:// or az://")
        self.url, self._seconds = url, settings.seconds
        options: dict[str, Any] = dict(settings.options)
        if scheme in _S3_SCHEMES:
            # The client's options below make obstore forget this variable.
            if allow_http := os.environ.get("AWS_ALLOW_HTTP"):
                options.setdefault("allow_http", allow_http)
            options = with_profile(options)
        patience = timedelta(seconds=settings.seconds)
        # The limit on a whole request would cut off the download of a long video.
        client: Any = {"timeout": timedelta(days=1), "read_timeout": patience}
        if "allow_http" in options:
            client["allow_http"] = options.pop("allow_http")
        retries: Any = {"max_retries": 4, "retry_timeout": patience}
        try:
            self._objects = from_url(url, client_options=client, retry_config=retries, **options)
        except (BaseError, ValueError, TypeError) as error:
            raise SettingsError(f"cannot use the bucket {url}: {_first_line(error)}") from None

    async def get(self, key: str) -> bytes:
        with self._errors(key):
            return bytes(await (await self._objects.get_async(key)).bytes_async())

    async def put(self, key: str, content: bytes | Path | AsyncIterator[bytes]) -> None:
        def put() -> Awaitable[object]:
            return self._objects.put_async(key, content, max_concurrency=4)

        with self._errors(kind=RefusedWriteError):
            # A stream can be read only once.
            await (put() if isinstance(content, AsyncIterator) else self._when_admitted(put))

    async def read(self, key: str) -> Versioned | None:
        with suppress(NotFoundError), self._errors(key):
            found = await self._objects.get_async(key)
            tag = json.dumps({name: value for name, value in found.meta.items() if name in _TAGS and value})
            return Versioned(bytes(await found.bytes_async()), tag)
        return None

    async def swap(self, key: str, data: bytes, tag: Tag | None) -> bool:
        with self._errors(kind=RefusedWriteError):
            try:
                mode: Any = json.loads(tag) if tag else "create"
                await self._when_admitted(lambda: self._objects.put_async(key, data, mode=mode))
            except (AlreadyExistsError, PreconditionError):
                # If a response is lost, the write is sent again and conflicts with itself. That counts as success.
                stored = await self.read(key)
                return stored is not None and stored.data == data
        return True

    async def size(self, key: str) -> int:
        return (await self.facts(key)).size

    async def facts(self, key: str) -> Facts:
        with self._errors(key):
            found = await self._objects.head_async(key)
        return Facts.of(found)

    async def stream(self, key: str, start: int, end: int) -> AsyncIterator[bytes]:
        if start >= end:
            return
        with self._errors(key):
            found = await self._objects.get_async(key, options={"range": (start, end)})
            async for chunk in found.stream(min_chunk_size=_CHUNK):
                yield bytes(chunk)

    async def download(self, key: str, destination: Path) -> None:
        with self._errors(key), destination.open("wb") as sink:
            async for chunk in (await self._objects.get_async(key)).stream(min_chunk_size=_CHUNK):
                await asyncio.to_thread(sink.write, chunk)

    async def objects(self, folder: str, after: str, limit: int) -> dict[str, Facts]:
        """Lists the objects under a folder whose keys follow `after`. Fewer than `limit` means that none are left."""
        found: dict[str, Facts] = {}
        with self._errors():
            try:
                async for page in self._objects.list(folder or None, offset=after or None, chunk_size=1000):
                    found |= {one["path"]: Facts.of(one) for one in page}
                    if len(found) >= limit:
                        break
            except (InvalidPathError, ValueError):
                if not isinstance(self._objects, S3Store):
                    raise
                listed = await asyncio.to_thread(list_s3, self._objects, folder, after, limit)
                return {one["Key"]: Facts(one["Size"], one["ETag"].strip('"')) for one in listed}
        return found

    async def keys(self, folder: str) -> list[str]:
        return sorted(await self.sizes(folder))

    async def sizes(self, folder: str) -> dict[str, int]:
        with self._errors():
            pages = self._objects.list(folder or None, chunk_size=1000)
            return {found["path"]: found["size"] async for page in pages for found in page}

    async def folders(self, folder: str) -> list[str]:
        with self._errors():
            listing = await self._objects.list_with_delimiter_async(folder)
        return sorted(prefix.rstrip("/").rpartition("/")[2] for prefix in listing["common_prefixes"])

    async def names(self, folder: str, after: str, limit: int) -> list[str]:
        names, prefix = set[str](), folder and f"{folder}/"
        with self._errors():
            offset = f"{prefix}{after}" if after else None
            async for page in self._objects.list(folder or None, offset=offset, chunk_size=1000):
                names |= {found["path"].removeprefix(prefix).partition("/")[0] for found in page} - {after}
                if len(names) >= limit:
                    break
        return sorted(names)[:limit]

    async def delete(self, key: str) -> None:
        with suppress(NotFoundError), self._errors(key, RefusedWriteError):
            await self._delete(key)

    async def delete_all(self, keys: Sequence[str]) -> None:
        try:
            with self._errors(keys[0], RefusedWriteError):
                await self._delete(list(keys))
        except NotFoundError:
            # Some services stop at an object that is missing.
            for key in keys:
                await self.delete(key)

    async def delete_names(self, folder: str, names: Sequence[str]) -> None:
        """Deletes the names with one listing for them all, as they are adjacent in key order."""
        doomed, last = set(names), max(names)
        with self._errors(kind=RefusedWriteError):
            async for page in self._objects.list(folder, offset=f"{folder}/{min(names)[:-1]}", chunk_size=1000):
                named = {one["path"]: one["path"].removeprefix(f"{folder}/").partition("/")[0] for one in page}
                if keys := [key for key, name in named.items() if name in doomed]:
                    await self.delete_all(keys)
                if max(named.values()) > last:
                    return

    async def delete_folder(self, folder: str) -> None:
        """Deletes a page at a time, until a listing finds nothing."""
        emptied = False
        while not emptied:
            emptied = True
            with suppress(NotFoundError), self._errors(folder, RefusedWriteError):
                async for page in self._objects.list(folder, chunk_size=1000):
                    emptied = False
                    await self._delete([found["path"] for found in page])

    async def abort_uploads(self, folder: str, older_than_seconds: float) -> int:
        if isinstance(self._objects, S3Store):
            before = datetime.now(UTC) - timedelta(seconds=older_than_seconds)
            try:
                return await asyncio.to_thread(abort_uploads, self._objects, folder, before)
            except OSError as error:
                log.warning("Killed uploads to %s cannot be deleted, so it needs a lifecycle rule: %s", self.url, error)
        return 0

    async def check(self) -> None:
        await self.folders("galleries")

    async def _delete(self, keys: str | list[str]) -> None:
        await self._when_admitted(lambda: self._objects.delete_async(keys))

    async def _when_admitted(self, write: Callable[[], Awaitable[object]]) -> None:
        """Repeats a write that the service turns away for now. R2 and Google allow one write a second to a key.

        obstore's own retries stay short, so that a bucket that is down is reported at once.
        """
        async for attempt in AsyncRetrying(
            retry=retry_if_exception(lambda error: bool(_THROTTLED.search(str(error)))),
            wait=wait_random(0.2, 1.2),
            stop=stop_after_delay(self._seconds),
            reraise=True,
        ):
            with attempt:
                await write()

    @contextmanager
    def _errors(self, key: str | None = None, kind: type[StorageError] = StorageError) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            if key and isinstance(error, FileNotFoundError | ObjectNotFoundError) and "NoSuchBucket" not in str(error):
                raise NotFoundError(f"{self.url} has no {key}") from None
            if key and "InvalidObjectState" in str(error):
                raise InputError(f"{self.url}/{key} is archived; restore it first") from None
            raise kind(f"the bucket {self.url} failed: {_first_line(error)}") from None


def open_object(url: str, settings: StoreSettings) -> tuple[BucketStore, str]:
    """The bucket and the key that a URL names. The key is taken as written, with no percent-decoding."""
    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    return BucketStore(f"{scheme}://{bucket}", settings.for_bucket(url)), key.strip("/")


def _first_line(error: Exception) -> str:
    message = str(error).partition("\n\nDebug source")[0]
    # obstore puts a long preamble before the error of our own credential provider.
    return " ".join(message.rpartition("credential provider: StorageError: ")[2].split())[:500]
