"""A gallery remembers its profile, and is searched with that profile's models unless the settings name another."""

from collections.abc import MutableMapping
from contextlib import suppress

from cascade.errors import ConflictError, DamageError, InputError, NotFoundError
from cascade.format.layout import Recipe
from cascade.format.record_store import RecordStore
from cascade.roles import SOURCE
from cascade.settings import Settings, names_frames, with_values
from cascade.settings.profiles import PROFILES


async def settings_for(
    settings: Settings,
    record_store: RecordStore,
    gallery: str,
    *,
    reindexing: bool = False,
    own_profile: bool = False,
    cache: MutableMapping[object, Settings] | None = None,
) -> Settings:
    """Returns `settings`, with what they leave open filled in from the gallery.

    For `reindexing`, an unfinished re-indexing fills it in, so that its work is resumed. With `own_profile`, the
    gallery's profile wins even over one that the settings name. `cache` keeps the results for these `settings`, as
    validating them anew would cost each search a millisecond.
    """
    named = "profile" in settings.model_fields_set and not own_profile
    if named and not reindexing and PROFILES[settings.profile].embedder.section is None:
        return settings
    try:
        manifest = await record_store.manifest(gallery)
    except (InputError, NotFoundError, DamageError):
        return settings
    unfinished = manifest.next if reindexing else None
    recipe, cache = (unfinished or manifest.current).recipe, {} if cache is None else cache
    if (key := (recipe.model_dump_json(), named, bool(unfinished))) not in cache:
        cache[key] = _filled_in(settings, recipe, named=named, unfinished=bool(unfinished))
    return cache[key]


def _filled_in(settings: Settings, recipe: Recipe, *, named: bool, unfinished: bool) -> Settings:
    # A profile from a later release is refused like any other that differs.
    if not named and recipe.profile != settings.profile and recipe.profile in PROFILES:
        settings = with_values(settings, profile=recipe.profile)
    if settings.profile != recipe.profile:
        return settings
    if unfinished and not named and not names_frames(settings):
        settings = with_values(settings, frames=recipe.frames.model_dump())
    return _with_checkpoint(settings, recipe)


def models_key(settings: Settings) -> tuple[object, ...]:
    """Returns a key that is equal for two results of `settings_for` if they can share their loaded models."""
    section = PROFILES[settings.profile].embedder.section
    return settings.profile, section and getattr(settings, section).model, settings.frames.model_dump_json()


async def settings_for_all(settings: Settings, record_store: RecordStore) -> Settings:
    """Picks one profile for a whole server: the default gallery's, or else the one that all galleries share."""
    names = []
    for name in await record_store.galleries():
        # A gallery that cannot be read has no say, and is reported when it is used.
        with suppress(ConflictError, DamageError, NotFoundError):
            await record_store.manifest(name)
            names.append(name)
    fitting = [await settings_for(settings, record_store, it) for it in (["default"] if "default" in names else names)]
    return fitting[0] if fitting and all(other == fitting[0] for other in fitting) else settings


def _with_checkpoint(settings: Settings, recipe: Recipe) -> Settings:
    section = PROFILES[settings.profile].embedder.section
    if section is None or SOURCE not in recipe.model or "model" in getattr(settings, section).model_fields_set:
        return settings
    return with_values(settings, **{section: {"model": recipe.model[SOURCE]}})
