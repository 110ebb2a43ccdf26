"""What all the jobs of one process work with."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from cascade.errors import CovrageError
from cascade.jobs.executor import DependenciesFor, Places, StepExecutor
from cascade.jobs.job_store import JobStore
from cascade.settings import Settings


@dataclass(frozen=True)
class JobServices:
    settings: Settings
    job_store: JobStore
    places: Places
    deps_for: DependenciesFor
    executor: StepExecutor
    check_ready: Callable[[], Awaitable[None]]
    type_of: Callable[[CovrageError], str]
    """Returns the `type` that an error has in a problem document."""
