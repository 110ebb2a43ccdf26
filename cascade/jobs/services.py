"""What all the jobs of one process work with."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from cascade.errors import CovrageError
from cascade.jobs.executor import DependenciesFor, Places, StepExecutor
from cascade.jobs.job_store import JobStore
from cascade.settings import Settings

TypeOf = Callable[[CovrageError], str]
"""Names an error as a problem document does."""


@dataclass(frozen=True)
class JobServices:
    settings: Settings
    job_store: JobStore
    places: Places
    deps_for: DependenciesFor
    executor: StepExecutor
    check_ready: Callable[[], Awaitable[None]]
    type_of: TypeOf
