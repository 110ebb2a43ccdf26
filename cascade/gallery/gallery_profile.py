"""A gallery remembers its profile, which answers for it unless the settings name one."""

from cascade.errors import InputError, NotFoundError
from cascade.format.record_store import RecordStore
from cascade.roles import SOURCE
from cascade.settings import Settings, with_values
from cascade.settings.profiles import PROFILES


async def settings_for(settings: Settings, record_store: RecordStore, gallery: str) -> Settings:
    """`settings` itself, unless the gallery fills in something that they leave open."""
    named = "profile" in settings.model_fields_set
    if named and PROFILES[settings.profile].embedder.section is None:
        return settings
    try:
        recipe = (await record_store.current(gallery)).recipe
    except (InputError, NotFoundError):
        return settings
    # A profile from a later release is refused like any other that differs.
    if not named and recipe.profile != settings.profile and recipe.profile in PROFILES:
        settings = with_values(settings, profile=recipe.profile)
    section = PROFILES[settings.profile].embedder.section
    if settings.profile != recipe.profile or section is None or SOURCE not in recipe.model:
        return settings
    if "model" in getattr(settings, section).model_fields_set:
        return settings
    return with_values(settings, **{section: {"model": recipe.model[SOURCE]}})


def models_key(settings: Settings) -> tuple[str, str | None]:
    """Equal for two results of `settings_for` that can share their loaded models."""
    section = PROFILES[settings.profile].embedder.section
    return settings.profile, section and getattr(settings, section).model


async def settings_for_all(settings: Settings, record_store: RecordStore) -> Settings:
    """For what takes one profile, as a server does: the default gallery's, or else the one that all galleries share."""
    names = await record_store.galleries()
    fitting = [await settings_for(settings, record_store, it) for it in (["default"] if "default" in names else names)]
    return fitting[0] if fitting and all(other == fitting[0] for other in fitting) else settings
