"""Whether the store and Milvus can be reached, and whether the store writes as galleries need it to."""

from contextlib import suppress

from cascade.common.tasks import each
from cascade.errors import StorageError
from cascade.format.layout import new_token
from cascade.gallery.service.gallery_service import GalleryService
from cascade.models.checking.report import Check, Report
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import Store

_RACING_WRITERS = 3


async def check(settings: Settings, report: Report) -> None:
    advice = "Check store.url or data_dir, and for a bucket, its endpoint and credentials."
    with report.checking("store answers", advice) as reached:
        store = open_store(settings)
        await store.check()
        reached.detail = "reached"
    if not reached.passed:
        return
    await check_writes(store, report)

    advice = "Check milvus.uri and its token. Local data has one owner at a time: stop any other covrage that uses it."
    with report.checking("Milvus answers", advice) as reached:
        gallery_service = GalleryService(settings, store)
        try:
            await gallery_service.check()
        finally:
            await gallery_service.close()
        reached.detail = "reached"


async def check_writes(store: Store, report: Report) -> None:
    """Tries the writes on an object of its own, which it deletes."""
    key = f"doctor-{new_token()}"
    advice = "The credentials or the disk may be read-only, or the disk full. covrage must read, write and delete."
    with report.checking("store takes writes", advice) as written:
        await store.put(key, b"written")
        written.expect(await store.get(key) == b"written", "an object came back changed")
        await store.delete(key)
        written.expect(await store.read(key) is None, "a deleted object is still there")
        written.detail = "wrote, read and deleted an object"
    if not written.passed:
        return

    advice = (
        "Writers would overwrite each other in silence. Use a service, or a version of it, that honours If-Match and "
        "If-None-Match on a write, or a folder that supports flock."
    )
    with report.checking("store honours conditional writes", advice) as honoured:
        try:
            await _try_conditions(store, key, honoured)
        finally:
            with suppress(StorageError):
                await store.delete(key)


async def _try_conditions(store: Store, key: str, check: Check) -> None:
    check.expect(await store.swap(key, b"first", None), "it refused to create an object that did not exist")
    check.expect(not await store.swap(key, b"second", None), "it created an object that existed already")
    first = await store.read(key)
    tag = first.tag if first else None
    wins = sum(await each(lambda writer: store.swap(key, b"writer %d" % writer, tag), range(_RACING_WRITERS)))
    check.expect(wins == 1, f"of {_RACING_WRITERS} writers that replaced one version of an object, {wins} won")
