"""Whether the settings in use fit a gallery."""

import operator

from cascade.common.vectors import alike
from cascade.errors import OtherSettingsError
from cascade.format.layout import Generation, Recipe
from cascade.roles import PROBES, SOURCE, Space
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES
from cascade.settings.video import Lengths


def recipe_of(settings: Settings, space: Space) -> Recipe:
    short_videos = settings.splitting.short_videos
    return Recipe(
        profile=settings.profile,
        dimension=space.dimension,
        model=space.fingerprint,
        frames=settings.frames,
        splitting=settings.splitting.lengths,
        at_shots=settings.splitting.at_shots,
        short_videos=PROFILES[settings.profile].splits_short_videos if short_videos is None else short_videos,
    )


def check_fit(generation: Generation, wanted: Recipe, *, adding: bool = False) -> None:
    """Raises unless vectors made by `wanted` can be compared with the gallery's, and its stages find their frames."""
    stored = generation.recipe
    differences = [f"the model's {key}" for key in model_differences(stored, wanted)]
    same = {
        "the vectors' length": stored.dimension == wanted.dimension,
        "frames.embed": stored.frames.embed == wanted.frames.embed,
        "frames.probe": stored.frames.probe == wanted.frames.probe,
        "the later stages' frames": _has_packs(stored, wanted),
        "splitting": not adding or _splitting_fits(stored, wanted),
    }
    differences += [what for what, agrees in same.items() if not agrees]
    if differences and stored.profile != wanted.profile:
        raise OtherSettingsError(
            f"the gallery {generation.gallery} was indexed with other settings (profile {stored.profile}), and this "
            f"process runs the profile {wanted.profile}; use --profile {stored.profile}. A server on Ray runs one "
            "profile, while `covrage serve --ray none` serves each gallery with its own"
        )
    if differences:
        raise OtherSettingsError(
            f"the gallery {generation.gallery} was indexed with other settings (profile {stored.profile}), which "
            f"differ in {', '.join(differences)}; use those, or run `covrage reindex --gallery {generation.gallery}`"
        )


def model_differences(stored: Recipe, wanted: Recipe) -> list[str]:
    return [
        key
        for key in sorted({*stored.model, *wanted.model} - {SOURCE})
        if not (alike if key == PROBES else operator.eq)(stored.model.get(key), wanted.model.get(key))
    ]


def same_recipe(stored: Recipe, wanted: Recipe) -> bool:
    return not model_differences(stored, wanted) and stored.model_copy(update={"model": wanted.model}) == wanted


def _splitting_fits(stored: Recipe, wanted: Recipe) -> bool:
    """A gallery keeps its own splitting, so only a setting that differs from the default can conflict with it."""
    return (
        wanted.splitting in (stored.splitting, Lengths())
        and bool(wanted.at_shots or not stored.at_shots)
        and wanted.short_videos in (stored.short_videos, PROFILES[wanted.profile].splits_short_videos)
    )


def _has_packs(stored: Recipe, wanted: Recipe) -> bool:
    return {view.pack for view in wanted.frames.views} <= {view.pack for view in stored.frames.views}
