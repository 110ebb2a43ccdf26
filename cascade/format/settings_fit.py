"""Whether the settings in use fit a gallery."""

from cascade.errors import OtherSettingsError
from cascade.format.layout import Generation, Recipe
from cascade.roles import Space
from cascade.settings import Settings
from cascade.settings.video import Splitting


def recipe_of(settings: Settings, space: Space) -> Recipe:
    return Recipe(
        profile=settings.profile,
        dimension=space.dimension,
        model=space.fingerprint,
        frames=settings.frames,
        splitting=settings.splitting,
    )


def check_fit(generation: Generation, wanted: Recipe, *, adding: bool = False) -> None:
    """Raises unless vectors made by `wanted` can be compared with the gallery's, and its stages find their frames."""
    stored = generation.recipe
    differences = [
        f"the model's {key}"
        for key in sorted({*stored.model, *wanted.model})
        if stored.model.get(key) != wanted.model.get(key)
    ]
    same = {
        "the vectors' length": stored.dimension == wanted.dimension,
        "frames.embed": stored.frames.embed == wanted.frames.embed,
        "frames.probe": stored.frames.probe == wanted.frames.probe,
        "the later stages' frames": has_packs(stored, wanted),
        # A gallery keeps its own splitting, so only an explicit wish for another is at odds with it.
        "splitting": not adding or wanted.splitting in (stored.splitting, Splitting()),
    }
    differences += [what for what, agrees in same.items() if not agrees]
    if differences:
        raise OtherSettingsError(
            f"the gallery {generation.gallery} was indexed with other settings (profile {stored.profile}), which "
            f"differ in {', '.join(differences)}; use those, or run `covrage reindex --gallery {generation.gallery}`"
        )


def has_packs(stored: Recipe, wanted: Recipe) -> bool:
    return {view.pack for view in wanted.frames.views} <= {view.pack for view in stored.frames.views}
