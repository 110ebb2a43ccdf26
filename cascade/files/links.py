"""Links to originals that stay where they are, and whether those are still there."""

import os
from pathlib import Path
from urllib.parse import quote_from_bytes, unquote_to_bytes

from cascade.format.layout import Link, plain_place
from cascade.storage.store import is_bucket


def uri_of(place: str) -> str:
    """Returns the URI of an absolute path or a bucket's URL. A URI can hold a name that is not valid Unicode."""
    return place if is_bucket(place) else plain_place(_file_uri(place))


def path_of(uri: str) -> Path:
    return Path(os.fsdecode(unquote_to_bytes(uri.removeprefix("file://"))))


def file_link(path: Path, modified: int | None) -> Link:
    mount = next(folder for folder in path.resolve().parents if os.path.ismount(folder))
    return Link(place=_file_uri(path), modified=modified, mount=_file_uri(mount) if mount.name else None)


def is_gone(link: Link) -> bool:
    """True only if the file was deleted or moved, and not if it is merely out of reach."""
    path = path_of(link.place)
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        leads_nowhere = any(folder.is_symlink() and not folder.exists() for folder in path.parents)
        return not leads_nowhere and not (link.mount and _is_unmounted(path_of(link.mount)))
    except OSError:
        pass
    return False


def _is_unmounted(mount: Path) -> bool:
    return not os.path.ismount(mount) and not any(mount.glob("[!.]*"))


def _file_uri(path: Path | str) -> str:
    return "file://" + quote_from_bytes(os.fsencode(path))
