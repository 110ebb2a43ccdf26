"""What a program imports: `open` for data on this machine, the clients of a server, and what they take and give.

with covrage.open() as library:  # covrage.Client(url) has the same methods
    library.index("~/Videos")
    hit = library.search("at night", video_id="day.mp4").results[0]
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cascade.errors import *  # noqa: F403
    from cascade.footage import Frames as Frames
    from cascade.queries import Query as Query
    from cascade.records import *  # noqa: F403
    from cascade.results import *  # noqa: F403
    from cascade.settings import Settings as Settings
    from cascade.transcripts import Cue as Cue
    from cascade.transcripts import Transcript as Transcript
    from cascade.transcripts import Word as Word
    from covrage.blocking import Client as Client
    from covrage.client import AsyncClient as AsyncClient
    from covrage.export.messages import Exported as Exported
    from covrage.export.messages import Pick as Pick
    from covrage.library import Library as Library
    from covrage.library import open as open
    from covrage.messages import *  # noqa: F403

    __version__: str

# Each name is imported when it is first used, so that importing the package costs nothing.
_HOMES = {
    "cascade.errors": "CovrageError InputError SettingsError VideoError LimitError NotFoundError ConflictError "
    "IdTakenError OtherSettingsError AuthenticationError ForbiddenError UnavailableError OverloadedError DeadlineError "
    "StorageError ModelError TransientModelError",
    "cascade.footage": "Frames",
    "cascade.queries": "Query",
    "cascade.records": "Added ClipInfo GalleryInfo GalleryKeys Indexed KeyInfo Original Problem Reindexed Repaired "
    "Transcribed TranscriptInfo VideoInfo VideoPage",
    "cascade.results": "Degradation Gate Hit Passage SearchResult Trace",
    "cascade.settings": "Settings",
    "cascade.transcripts": "Cue Transcript Word",
    "covrage.blocking": "Client",
    "covrage.client": "AsyncClient",
    "covrage.export.messages": "Exported Pick",
    "covrage.library": "Library open",
    "covrage.messages": "ClipLinks ImportSource ImportStatus ImportSummary ItemError JobStatus JobSummary Links "
    "ServerInfo",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}


def __dir__() -> list[str]:
    return sorted(_HOME_OF)


if not TYPE_CHECKING:
    # `from covrage import *` must not replace the built-in `open`.
    __all__ = [name for name in _HOME_OF if name != "open"]

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            from importlib import metadata

            try:
                return metadata.version("covrage")
            except metadata.PackageNotFoundError:
                return metadata.version("covrage-client")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'covrage' has no attribute {name!r}")
        return getattr(import_module(_HOME_OF[name]), name)
