"""Every error that covrage raises on purpose.

Each carries one message that names the cause, so it can be shown as it is and can cross a process boundary.
"""

from pydantic import ValidationError

NO_RANKING_YET = "the deadline passed before there was a first ranking; allow more time"
_MOST_FINDINGS, _MOST_LISTED = 10, 1000


class CovrageError(Exception):
    """The base class of all the errors below."""


class InputError(CovrageError):
    """The caller's input cannot be used. Sending it again will not help."""


class SettingsError(InputError):
    """A setting is unknown, malformed or at odds with another."""


class VideoError(InputError):
    """A file cannot be read as a video."""


class LimitError(InputError):
    """An input is larger or longer than a limit allows."""


class NotFoundError(CovrageError):
    """There is no such gallery, video, clip or import."""


class ConflictError(CovrageError):
    """The request is at odds with what is stored: other content, another fingerprint, a newer format."""


class IdTakenError(ConflictError):
    """A video's id holds other content, or two videos would get the same id."""


class OtherSettingsError(ConflictError):
    """The gallery was indexed with another embedder, other frames or another splitting."""


class AuthenticationError(CovrageError):
    """The API key is missing or unknown."""


class ForbiddenError(CovrageError):
    """The key's scope or an allow-list does not permit this."""


class UnavailableError(CovrageError):
    """Something that the request needs is not working. It may work later."""


class OverloadedError(UnavailableError):
    """A queue is full."""


class DeadlineError(UnavailableError):
    """Time ran out before there was anything to answer with."""


class StorageError(UnavailableError):
    """Milvus or the object store failed, or is held by another process."""


class DamageError(StorageError):
    """The store is reachable, but an object in it is damaged."""


class DecoderKilledError(UnavailableError):
    """A decoding process was killed while it worked on one video."""


class ModelError(UnavailableError):
    """A model gave no usable answer."""


class TransientModelError(ModelError):
    """A model call failed in a way that is worth retrying."""


def explain(error: ValidationError) -> str:
    """Puts pydantic's first errors in one line, without the rejected values, which may be secrets."""
    if error.error_count() > _MOST_LISTED:
        # pydantic can only list them all, which is slow.
        return f"{error.error_count():,} keys are unknown or have a wrong value"
    findings = []
    for found in error.errors(include_url=False, include_input=False)[:_MOST_FINDINGS]:
        place = ".".join(str(part)[:80] for part in found["loc"])
        cause = "unknown key" if found["type"] == "extra_forbidden" else found["msg"].removeprefix("Value error, ")
        findings.append(f"{place}: {cause}" if place else cause)
    if (more := error.error_count() - _MOST_FINDINGS) > 0:
        findings.append(f"and {more:,} more")
    return "; ".join(findings)
