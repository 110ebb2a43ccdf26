"""What a backup reports."""

from pydantic import BaseModel

from cascade.records import Problem


class GalleryBackup(BaseModel):
    name: str
    videos: int = 0
    """Videos in the backup."""
    linked: int = 0
    """Those of them that are only linked, so that their originals are not in the backup."""
    copied: int = 0
    """Videos that were new or had changed."""
    removed: int = 0
    """Videos that had been removed from the store."""
    bytes: int = 0
    """The size of the files that this run copied."""
    problems: list[Problem] = []
    """What could not be copied. The backup keeps what it had of it."""


class Backup(BaseModel):
    place: str
    galleries: list[GalleryBackup] = []
    dropped: list[str] = []
    """Galleries that had been dropped from the store."""
