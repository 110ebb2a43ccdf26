"""Opens the store that the settings name."""

from pathlib import Path

from cascade.settings import Settings
from cascade.storage.folder import FolderStore
from cascade.storage.store import Store, is_bucket


def open_store(settings: Settings) -> Store:
    url = settings.store.url or str(settings.data_dir / "store")
    if is_bucket(url):
        # obstore is slow to import, and most laptops have no bucket.
        from cascade.storage.bucket import BucketStore

        return BucketStore(url, settings.store)
    return FolderStore(Path(url.removeprefix("file://")).expanduser().absolute())
