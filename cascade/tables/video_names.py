"""Finds the video that each row of a table is about."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from cascade.files.discovery import SourceFile
from cascade.tables.reading import Row, squeezed

_OURS = ("id", "video", "video_id", "file", "filename", "path")
# These are the column names that Resolve, Premiere, Avid, Final Cut and exiftool export.
_FILES = ("file name", "file path", "source file", "source file name", "source file path", "source path", "unc")
_MORE_FILES = ("media file name", "media file path", "media path", "full path", "video file", "video path", "dateiname")
_TITLES = ("clip name", "name", "clip", "clip id", "video name", "display name", "source name", "source")
_FOLDERS = ("clip directory", "directory", "folder", "source path", "file path", "path")
ID_COLUMNS = (*_OURS, *_FILES, *_MORE_FILES, *_TITLES)


@dataclass(frozen=True)
class Match:
    column: str
    video: str
    closeness: int
    """How many parts, from the end, the row's path shares with the video's."""


def match_rows(rows: Sequence[Row], videos: Sequence[SourceFile]) -> list[Match | None]:
    """Returns each row's video, if any. A looser kind of name is tried only if stricter ones match no row at all."""
    names, columns = _Names(videos), {column for row in rows for column in row.values}
    ours = {column for column in columns if column.lower() in _OURS}
    files, titles, folders = (
        {column for column in columns if squeezed(column) in map(squeezed, group)}
        for group in (_OURS + _FILES + _MORE_FILES, _TITLES, _FOLDERS)
    )
    for naming, loosely in ((ours, False), (files, True), (titles, True)):
        matches = [names.match(row, naming, loosely, _paths(row, files | naming, folders)) for row in rows]
        if any(matches):
            break
    # Two cards can each have a C0001.MP4, of which only one is being indexed.
    closest: dict[str, int] = defaultdict(int)
    for match in filter(None, matches):
        closest[match.video] = max(closest[match.video], match.closeness)
    return [match if match and (match.closeness == closest[match.video] or not loosely) else None for match in matches]


class _Names:
    """Finds a video by its id, or failing that, by its path, its file name or its name without the ending."""

    def __init__(self, videos: Sequence[SourceFile]) -> None:
        self._ways: list[dict[str, set[str]]] = [defaultdict(set) for _ in range(6)]
        self._loose: dict[str, set[str]] = defaultdict(set)
        self._places = {video.id: video.place for video in videos}
        for video in videos:
            path = PurePosixPath(_plain(video.id))
            spellings = video.id, str(path), _plain(video.place), str(path.parent / path.stem), path.name, path.stem
            for way, spelling in zip(self._ways, spellings, strict=True):
                way[spelling].add(video.id)
            for spelling in (path.name, path.stem):
                self._loose[spelling.casefold()].add(video.id)

    def match(self, row: Row, columns: set[str], loosely: bool, paths: Sequence[list[str]]) -> Match | None:
        """Finds a row's video. `loosely` also tries the bare file name in any case, as for another machine's path."""
        cells = {
            column: value if isinstance(value, str) else row.as_text(value, column)
            for column, value in row.values.items()
            if column in columns and isinstance(value, str | int | float) and not isinstance(value, bool)
        }
        for way in self._ways:
            for column, name in cells.items():
                if found := way.get(name) or way.get(_plain(name)) or way.get(_plain(str(Path(name).absolute()))):
                    return self._closest(row, column, found, paths)
        for column, name in cells.items() if loosely else ():
            if found := self._loose.get(_backwards(name)[0]):
                return self._closest(row, column, found, paths)
        return None

    def _closest(self, row: Row, column: str, found: set[str], paths: Sequence[list[str]]) -> Match:
        shared = {
            video: max((_shared(path, _backwards(self._places[video])) for path in paths), default=0) for video in found
        }
        most = max(shared.values())
        best = sorted(video for video in found if shared[video] == most)
        if len(best) > 1:
            raise row.error(f"{row.values[column]!r} could be any of {', '.join(best[:3])}; give the whole id")
        return Match(column, best[0], most)


def _paths(row: Row, files: set[str], folders: set[str]) -> list[list[str]]:
    """Returns every path that the row's file and folder columns can form, each as its parts from the end."""
    names, places = (
        [_backwards(value) for column in columns if isinstance(value := row.values.get(column), str)]
        for columns in (files, folders)
    )
    return [name + place for name in names for place in ([], *places)]


def _shared(one: list[str], other: list[str]) -> int:
    return sum(takewhile(bool, map(str.__eq__, one, other)))


def _backwards(path: str) -> list[str]:
    return _plain(unquote(path) if path.startswith("file:") else path).casefold().rstrip("/").split("/")[::-1]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")
