"""All that is stored of a job: how far it has come, who holds it, and where to go on."""

import logging
import math
import secrets
import time
from datetime import UTC, datetime
from typing import Self

from pydantic import BaseModel, Field

from cascade import errors
from cascade.common.escaping import escaped
from cascade.format.claims import Holder
from cascade.jobs.messages import FINISHED, ImportStatus, ItemError, JobKind, JobState, JobStatus, Report
from cascade.records import Repaired, Transcribed

log = logging.getLogger(__name__)

MOST_ERRORS = 10_000


class JobProgress(BaseModel):
    id: str
    gallery: str
    kind: JobKind = "import"
    state: JobState = "queued"
    created: datetime
    updated: datetime
    total: int | None = None
    succeeded: int = 0
    failed: int = 0
    removed: int = 0
    paused: str | None = None
    errors: list[ItemError] = []
    notes: list[str] = []
    report: Report | None = None
    error: str | None = None

    @property
    def finished(self) -> bool:
        return self.state in FINISHED


class State(BaseModel):
    status: JobProgress
    error_class: str = ""
    is_damaged: bool = Field(False, exclude=True)
    """The stored state cannot be read, and this one stands in for it."""
    owner: str | None = None
    holder: Holder | None = None
    """The owner's process. If it has died, others on the same machine need not wait for the lease to end."""
    lease_ends: float = 0

    generation: str | None = None
    """The id of the generation that the checkpoints below refer to."""
    marks: dict[str, str] = {}
    """For each stage that has begun, the key up to which it is done."""
    handled: dict[str, int] = {}
    """For each stage, the number of videos up to its mark."""
    mended: Repaired = Repaired()
    check: bool = False
    """A repair also reads every stored file, and mends the damaged videos."""
    embedded: int = 0
    heard: Transcribed | None = None

    done_below: int = 0
    done_above: set[int] = set()
    """An import's files finish out of order: all below `done_below` are done, and so are these."""
    held_back: set[int] = set()
    """The files among those that may have taken each other's names. They are synced together, after the others."""
    failed_sizes: set[int] = set()

    @classmethod
    def new(cls, kind: JobKind, gallery: str) -> Self:
        now = datetime.now(UTC)
        # Ids sort by age.
        name = f"{int(now.timestamp() * 1000):012x}{secrets.token_hex(10)}"
        return cls(status=JobProgress(id=name, gallery=gallery, kind=kind, created=now, updated=now))

    @classmethod
    def damaged(cls, name: str, kind: JobKind, gallery: str) -> Self:
        """Returns a failed job, which holds nothing up, in place of a state that cannot be read."""
        created = datetime.fromtimestamp(min(began(name), time.time()), UTC)
        status = JobProgress(id=name, gallery=gallery, kind=kind, created=created, updated=created)
        (state := cls(status=status, is_damaged=True)).fail(damaged_job(name, "state"))
        return state

    @property
    def is_held(self) -> bool:
        died = self.holder and self.holder.token == self.owner and self.holder.abandoned(math.inf)
        return self.lease_ends > time.time() and not died

    def is_done(self, number: int) -> bool:
        return (number < self.done_below or number in self.done_above) and number not in self.held_back

    def hold_back(self, number: int) -> None:
        self.held_back.add(number)
        self._pass(number)

    def _pass(self, number: int) -> None:
        if number >= self.done_below:
            self.done_above.add(number)
        while self.done_below in self.done_above:
            self.done_above.remove(self.done_below)
            self.done_below += 1

    def record(self, number: int, error: ItemError | None) -> None:
        self.held_back.discard(number)
        self._pass(number)
        self.status.succeeded += not error
        self.status.failed += bool(error)
        if error:
            self._log("file failed", video=error.id, url=error.url, error=error.detail)
            if len(self.status.errors) < MOST_ERRORS:
                self.status.errors.append(error)

    def log_end(self) -> None:
        job = self.as_job()
        for problem in job.report.problems if job.report else ():
            self._log("file failed", video=problem.id, error=problem.error)
        seconds = round((job.updated - job.created).total_seconds(), 3)
        self._log("job ended", state=job.state, done=job.done, failed=job.failed, error=job.error, seconds=seconds)

    def _log(self, message: str, **fields: object) -> None:
        # These are not warnings, which a command would print beside its own report.
        job = self.status
        log.info(message, extra={"job": job.id, "kind": job.kind, "gallery": job.gallery, **fields})

    def fail(self, error: errors.CovrageError) -> None:
        self.status.state, self.status.error = "failed", escaped(str(error))
        self.error_class = next(kind.__name__ for kind in type(error).__mro__ if kind.__module__ == errors.__name__)

    def failure(self) -> errors.CovrageError:
        kind: type[errors.CovrageError] = getattr(errors, self.error_class, errors.CovrageError)
        return kind(self.status.error)

    def as_import(self) -> ImportStatus:
        return ImportStatus(**dict(self.status))

    def as_job(self) -> JobStatus:
        status = self.status
        done = status.succeeded + (status.failed if status.kind == "import" else 0)
        state = "queued" if status.state == "running" and not self.is_held else status.state
        return JobStatus(**{**dict(status), "done": done, "state": state})


def damaged_job(name: str, file: str) -> errors.DamageError:
    return errors.DamageError(f"the stored {file} of job {name} is damaged; what it has done stays, so start it again")


def began(name: str) -> float:
    return int(name[:12], 16) / 1000
