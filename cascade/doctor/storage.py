"""Whether the store and Milvus can be reached."""

from cascade.gallery.service.gallery_service import GalleryService
from cascade.models.checking.report import Report
from cascade.settings import Settings
from cascade.storage.opening import open_store


async def check(settings: Settings, report: Report) -> None:
    advice = "Check store.url or data_dir, and for a bucket, its endpoint and credentials."
    with report.checking("store answers", advice) as reached:
        store = open_store(settings)
        await store.check()
        reached.detail = "reached"
    if not reached.passed:
        return

    advice = "Check milvus.uri and its token. Local data has one owner at a time: stop any other covrage that uses it."
    with report.checking("Milvus answers", advice) as reached:
        gallery_service = GalleryService(settings, store)
        try:
            await gallery_service.check()
        finally:
            await gallery_service.close()
        reached.detail = "reached"
