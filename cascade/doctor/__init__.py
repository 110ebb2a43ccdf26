"""Checks a set-up on its own hardware and weights."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import Any

from cascade.doctor import cuda, meaning, servers, siglip, storage
from cascade.doctor.qwen import QwenChecks
from cascade.doctor.report import Check, Report
from cascade.doctor.samples import Samples
from cascade.errors import SettingsError
from cascade.models import Family, loader_of
from cascade.models.siglip.embedder import DualEmbedder
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import PROFILES, Role

__all__ = ["Check", "examine"]


async def examine(
    settings: Settings,
    roles: Sequence[str] = (),
    on_check: Callable[[Check], None] = lambda check: None,
    models: Family | None = None,
) -> list[Check]:
    """Runs every check that applies to `roles`, by default all of the profile's. A failed one stops no other."""
    chosen = _chosen(settings, roles)
    report, samples = Report(on_check), Samples()
    qwen = QwenChecks(settings, report) if PROFILES[settings.profile].qwen else None
    await storage.check(settings, report)
    if qwen and settings.qwen.backend == "vllm" and set(chosen) - settings.remote.models.keys():
        cuda.check(report)

    # The models are held together, as in a search, to show that they fit.
    async with AsyncExitStack() as loaded:
        for role in chosen:
            if role in settings.remote.models:
                await servers.check(settings, role, samples, report)
                continue
            if qwen and not await qwen.check_inputs(role):
                continue
            model = await _load(settings, role, models, samples, report)
            if model is None:
                continue
            loaded.push_async_callback(model.close)
            if qwen:
                await qwen.check_outputs(model)
            if isinstance(model, DualEmbedder):
                await siglip.check(settings, model, samples, report)
            await meaning.check(settings, role, model, samples, report)
    if qwen:
        await qwen.compare_with_transformers()
    return report.checks


def _chosen(settings: Settings, roles: Sequence[str]) -> list[Role]:
    present = profile_of(settings).roles
    if others := set(roles).difference(present):
        raise SettingsError(f"the {settings.profile} profile has no {min(others)}; it has {', '.join(present)}")
    return [role for role in present if role in roles or not roles]


async def _load(settings: Settings, role: Role, models: Family | None, samples: Samples, report: Report) -> Any:
    model = None
    with report.checking(f"{role} loads", "Mend the cause named here, then run the doctor again.") as check:
        model = await loader_of(role, settings, models)(settings, samples)
        check.detail = f"on {settings.qwen.backend}" if PROFILES[settings.profile].qwen else "on the CPU"
    return model
