"""An engine's dependencies. In one process they are local objects; on Ray, some stand for other deployments."""

from dataclasses import dataclass, field
from functools import cached_property

from cascade.format.layout import Recipe
from cascade.format.record_store import RecordStore
from cascade.format.settings_fit import recipe_of
from cascade.gallery.service.gallery_service import GalleryService
from cascade.models.local import ModelSource
from cascade.settings import Settings
from cascade.storage.store import Store
from cascade.video import Decoder, RecentSources


@dataclass
class Dependencies:
    settings: Settings
    gallery_service: GalleryService
    store: Store
    decoder: Decoder
    models: ModelSource
    advised: set[str] = field(default_factory=set)
    """The ids of the new generations for which the advice to use a better profile has been logged."""
    _recipe: Recipe | None = None

    @cached_property
    def record_store(self) -> RecordStore:
        return RecordStore(self.store)

    @cached_property
    def recent_sources(self) -> RecentSources | None:
        size = self.settings.decoding.cache_bytes
        return RecentSources(size) if size else None

    async def recipe(self) -> Recipe:
        """The recipe of the settings and the embedder in use."""
        # A server's model can change while this process runs.
        if self._recipe is None or "embedder" in self.settings.remote.models:
            self._recipe = recipe_of(self.settings, await (await self.models.embedder()).space())
        return self._recipe
