"""Downloads a checkpoint from the Hugging Face Hub, and tells a failure that will pass from one that will not."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from huggingface_hub import errors, snapshot_download

from cascade.errors import ModelError, TransientModelError
from cascade.settings import Settings
from cascade.settings.profiles import Role

log = logging.getLogger(__name__)

# These are matched by message, since the Hub's downloader for large files reports them as text.
_DISK_FAULTS = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.ENOTDIR)]


def download(settings: Settings, role: Role) -> Path:
    """Returns the snapshot's folder. A commit that is complete in the cache needs no network."""
    deployed = settings.qwen.deployed(role, settings.profile)
    try:
        return Path(snapshot_download(deployed.model, revision=deployed.revision))
    except Exception as error:
        failure = _failure(error, role, deployed.revision or "main")
        away = isinstance(failure, TransientModelError) or _caused_by(error, errors.OfflineModeIsEnabled)
        if away and deployed.revision != getattr(settings.qwen, role).revision:
            # The user did not ask for the pinned commit, so an offline machine goes on with the cached one.
            with suppress(errors.LocalEntryNotFoundError):
                folder = Path(snapshot_download(deployed.model, local_files_only=True))
                message = "%s cannot be fetched at its pinned commit %s, so the cached %s is used"
                log.warning(message, deployed.model, deployed.revision, folder.name)
                return folder
        raise type(failure)(f"cannot fetch the {role} {deployed.model}: {failure}") from error


def _failure(error: Exception, role: Role, revision: str) -> ModelError:
    causes = list(_causes(error))
    status = next((c.response.status_code for c in causes if isinstance(c, errors.HfHubHTTPError)), None)
    if _caused_by(error, errors.OfflineModeIsEnabled):
        return ModelError(
            f"its revision {revision} is not whole in the cache, and HF_HUB_OFFLINE is set. Go online once, or set "
            f"qwen.{role}.model to a folder"
        )
    if _caused_by(error, errors.RepositoryNotFoundError, errors.HFValidationError) or status in (401, 403):
        return ModelError(f"the Hub has no such model, or denies access to it. Check qwen.{role}.model and HF_TOKEN")
    if status == 404 and revision != "main":
        return ModelError(
            f"the Hub does not know its revision {revision}. To take its newest files, set qwen.{role}.revision=main"
        )
    if fault := next((fault for fault in _DISK_FAULTS if fault in str(error)), None):
        return ModelError(f"the cache cannot be written ({fault}). Mend that, or set HF_HOME to another folder")
    if status is not None and status < 500 and status not in (408, 429):
        return ModelError(f"the Hub answers with status {status}. Check qwen.{role}.model and HF_ENDPOINT")
    cause = f"status {status}" if status else " ".join(str(causes[-1]).split())[:200] or type(causes[-1]).__name__
    kind = ModelError if "CERTIFICATE_VERIFY_FAILED" in cause else TransientModelError
    return kind(f"the Hub cannot be reached ({cause}). Check the network and HF_ENDPOINT")


def _caused_by(error: BaseException, *kinds: type[BaseException]) -> bool:
    return any(isinstance(cause, kinds) for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
