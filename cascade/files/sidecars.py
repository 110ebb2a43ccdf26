"""Tells by names alone which sidecars belong to a video: its subtitle files, and its JSON file from Google Takeout."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from cascade.files.endings import SUBTITLE_ENDINGS, is_json, is_photo, is_subtitles, is_video

# What may follow a video's name in that of its subtitles: a language or a word such as `forced`, and then anything.
# A number is neither, so `talk.2.srt` never belongs to `talk.mp4`.
_TAGS = re.compile(r"(?:[a-z]{2,3}(?:[-_][\w-]+)?|[^\d.]+)(?:\..*)?", re.DOTALL)
_TAKEOUT_SUFFIX = ".supplemental-metadata"
# Takeout cuts a JSON file's name to this length, before it adds any number and the ending.
_TAKEOUT_LENGTH = 46
_NUMBERED = re.compile(r"(.*?)(\(\d+\))?", re.DOTALL)
# An edited copy shares the JSON file of its original.
_EDITED = re.compile(r"-(edited|effects|bearbeitet|bewerkt|editado|edytowane|modifié|modificato|編集済み)\Z")

_JsonKey = tuple[str, str]
"""The name that a JSON file describes, and its number, such as `(1)`."""


def pair(paths: Iterable[str], videos: Collection[str] = ()) -> dict[str, list[str]]:
    """Returns the sidecars of each video or photo that has some. Those in `videos` need not be named like videos."""
    paths = list(paths)
    found = [path for path in paths if path.lower().endswith((*SUBTITLE_ENDINGS, ".json"))]
    if not found:
        return {}
    videos = {*filter(is_video, paths), *videos} - set(found)
    sidecars = _subtitles_of(videos, sorted(filter(is_subtitles, found)))
    if described := _json_by_key(sorted(filter(is_json, found))):
        for path in {*videos, *filter(is_photo, paths)}:
            if key := next((key for key in _json_keys(path) if key in described), None):
                sidecars[path].append(described[key])
    return dict(sidecars)


def common_start(path: str) -> str:
    """Returns a start of the path that a video shares with its sidecars, so that a sorted listing has them together."""
    folder, slash, name = path.rpartition("/")
    start = re.split(r"\.[^\W\d]|\(\d+\)", _split_ending(name)[0], maxsplit=1)[0]
    return folder + slash + _EDITED.sub("", start)[:_TAKEOUT_LENGTH]


def _subtitles_of(videos: Iterable[str], subtitles: list[str]) -> defaultdict[str, list[str]]:
    """A subtitle file belongs to the videos with the longest name that fits, in either case unless one fits exactly."""
    by_name, sidecars = defaultdict(list), defaultdict[str, list[str]](list)
    for video in videos if subtitles else ():
        folder, name = _folded(video)
        for form in {name, _split_ending(name)[0]}:
            by_name[folder, form].append(video)
    for path in subtitles:
        folder, name = _folded(path)
        parts = name.split(".")[:-1]
        for count in range(len(parts), 0, -1):
            owners = by_name.get((folder, ".".join(parts[:count])))
            if owners and (count == len(parts) or _TAGS.fullmatch(".".join(parts[count:]))):
                for video in [video for video in owners if path.startswith(_split_ending(video)[0])] or owners:
                    sidecars[video].append(path)
                break
    return sidecars


def _json_by_key(paths: list[str]) -> dict[_JsonKey, str]:
    described: dict[_JsonKey, str] = {}
    for path in paths:
        folder, name = _folded(path)
        name, number = _split_number(name.removesuffix(".json"))
        described.setdefault((f"{folder}/{name}", number), path)
        before, dot, suffix = name.rpartition(".")
        if dot and _TAKEOUT_SUFFIX.startswith(dot + suffix):
            name = before
            described[f"{folder}/{name}", number] = path
        if is_photo(name):
            described[f"{folder}/{_split_ending(name)[0]}/live", number] = path
    return described


def _json_keys(path: str) -> Iterator[_JsonKey]:
    """Yields the keys that the file's JSON may have, the likeliest first. That of `a(1).jpg` is `a.jpg(1).json`."""
    folder, name = _folded(path)
    stem, ending = _split_ending(name)
    unedited = _EDITED.sub("", stem)
    bare, number = _split_number(unedited)
    bare = _EDITED.sub("", bare)
    for whole, its_number in ((name, ""), (unedited + ending, ""), (bare + ending, number)):
        yield f"{folder}/{whole}", its_number
        yield f"{folder}/{whole[:_TAKEOUT_LENGTH]}", its_number
    yield f"{folder}/{bare}", number
    if is_video(name):
        # The video of a live photo has no JSON file of its own.
        yield f"{folder}/{bare}/live", number


def _folded(path: str) -> tuple[str, str]:
    """Returns the folder, and the name in one case and one Unicode form."""
    folder, _, name = path.rpartition("/")
    return folder, unicodedata.normalize("NFC", name.lower())


def _split_ending(name: str) -> tuple[str, str]:
    stem, dot, ending = name.rpartition(".")
    return (stem, dot + ending) if stem and "/" not in ending else (name, "")


def _split_number(name: str) -> tuple[str, str]:
    found = _NUMBERED.fullmatch(name)
    assert found
    return found[1], found[2] or ""
