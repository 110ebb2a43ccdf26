"""Checks a set-up on its own hardware and weights."""

import pkgutil
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack

from cascade.doctor import storage
from cascade.errors import SettingsError
from cascade.models import Family, loader_of
from cascade.models.checking import Checks
from cascade.models.checking.report import Check, OnProgress, Report
from cascade.models.checking.samples import Samples
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import Role

__all__ = ["Check", "examine"]


async def examine(
    settings: Settings,
    roles: Sequence[str] = (),
    on_check: Callable[[Check], None] = lambda check: None,
    models: Family | None = None,
    on_progress: OnProgress = lambda name, done, total: None,
) -> list[Check]:
    """Runs the checks of `roles`, and goes on after one that fails.

    The default is the roles of a search, and the transcriber if it is on a server.
    If `models` is given, it loads the roles instead of the profile's model families.
    """
    report, samples = Report(on_check, on_progress), Samples()
    paths = {role: profile_of(settings).models[role].checks for role in _chosen(settings, roles)}
    await storage.check(settings, report)
    checkers: dict[str, Checks] = {
        path: pkgutil.resolve_name(path)(settings, samples, report) for path in dict.fromkeys(paths.values())
    }

    # The models stay loaded together, as in a search, to show that they all fit in memory.
    async with AsyncExitStack() as loaded:
        for role, path in paths.items():
            if not await checkers[path].before_loading(role):
                continue
            with report.checking(f"{role} loads", "Mend the cause named here, then run the doctor again.") as check:
                load = getattr(models, f"load_{role}") if models else loader_of(role, settings)
                model = await load(settings, samples)
                check.detail = checkers[path].runs_on
            if check.passed:
                loaded.push_async_callback(model.close)
                await checkers[path].when_loaded(role, model)
    for checker in checkers.values():
        await checker.after_closing()
    return report.checks


def _chosen(settings: Settings, roles: Sequence[str]) -> list[Role]:
    present = profile_of(settings).roles
    # Whisper is a large download that many never need.
    if roles or settings.remote.transcriber.url:
        present = [*present, "transcriber"]
    if others := set(roles).difference(present):
        raise SettingsError(f"the {settings.profile} profile has no {min(others)}; it has {', '.join(present)}")
    return [role for role in present if role in roles or not roles]
