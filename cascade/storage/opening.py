"""Opens the store that the settings name."""

from pathlib import Path

from cascade.settings import Settings
from cascade.settings.storage import Store as StoreSettings
from cascade.storage.folder import FolderStore
from cascade.storage.store import Store, is_bucket


def open_store(settings: Settings) -> Store:
    return open_place(store_place(settings), settings.store)


def store_place(settings: Settings) -> str:
    return settings.store.url or str(settings.data_dir / "store")


def open_place(place: str, settings: StoreSettings) -> Store:
    """Opens a bucket's URL, or a folder, which is made if it does not exist."""
    if is_bucket(place):
        # obstore is slow to import, and most laptops have no bucket.
        from cascade.storage.bucket import BucketStore

        return BucketStore(place, settings)
    return FolderStore(folder_of(place))


def folder_of(place: str) -> Path:
    return Path(place.removeprefix("file://")).expanduser().absolute()
