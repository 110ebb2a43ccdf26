"""A video's bytes, by range. Importing this loads nothing heavy."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from cascade.storage.store import Store


@dataclass(frozen=True)
class Media:
    size: int
    content_type: str
    etag: str
    """An entity tag without its quotes. It changes whenever the bytes do."""
    store: Store = field(repr=False)
    key: str = field(repr=False)

    def read(self, start: int = 0, end: int | None = None) -> AsyncIterator[bytes]:
        """Streams the bytes from `start` up to, but not including, `end`."""
        return self.store.stream(self.key, max(start, 0), self.size if end is None else min(end, self.size))
