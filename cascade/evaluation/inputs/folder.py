"""Finds the file that an annotation's name stands for, in any of the benchmarks' folder layouts."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable

from cascade.errors import InputError

_ENDING = re.compile(r"\.[A-Za-z0-9]{2,4}$")
_WEBVID_ID = re.compile(r"\d+/\d+(\.\w+)?")


def locate(names: Collection[str], files: Iterable[str], folder: str = "") -> dict[str, str]:
    """Maps each name to its file, and leaves out names that have none. `files` are relative to `folder`.

    A name may omit the extension and any leading folders. A name that fits two files equally well is an error.
    """
    paths = {name: name.removeprefix(folder.rstrip("/") + "/") for name in names}
    leaves = Counter(_leaf(path) for path in set(paths.values()))
    wanted = {_loose(leaf) for leaf in leaves}
    alike = defaultdict(list)
    for file in files:
        for key in {_loose(_leaf(file)), _loose(_ENDING.sub("", _leaf(file)))} & wanted:
            alike[key].append(file)
    found = {name: _best(path, alike[_loose(_leaf(path))], leaves[_leaf(path)] == 1) for name, path in paths.items()}
    return {name: file for name, file in found.items() if file}


def _best(name: str, files: list[str], leaf_is_unique: bool) -> str | None:
    def whole(path: str, wanted: str) -> bool:
        return path == wanted

    def below(path: str, wanted: str) -> bool:
        return path.endswith(f"/{wanted}")

    def flattened(path: str, wanted: str) -> bool:
        # cats/1.mp4 must not stand in for dogs/1.mp4, but WebVid's numbers are unique without their folders.
        may_move = "/" not in path or _WEBVID_ID.fullmatch(wanted)
        return bool(leaf_is_unique and may_move and _leaf(path) == _leaf(wanted))

    spellings: tuple[Callable[[str], str], ...] = (_composed, _loose)
    for fits in (whole, below, flattened):
        for spelt in spellings:
            matches = [
                file for file in files if any(fits(spelt(f), spelt(name)) for f in (file, _ENDING.sub("", file)))
            ]
            if len(matches) > 1:
                raise InputError(f"the video {name} could be {' or '.join(sorted(matches)[:3])}; give its whole path")
            if matches:
                return matches[0]
    return None


def _leaf(path: str) -> str:
    return path.rpartition("/")[2]


def _composed(path: str) -> str:
    return unicodedata.normalize("NFC", path).replace("\xa0", " ")


def _loose(path: str) -> str:
    """Normalises what Windows and spreadsheets lose: letter case and width, and a number's leading zeros."""
    return re.sub(r"(^|/)0+(?=\d+(\.\w+)?$)", r"\1", unicodedata.normalize("NFKC", path).casefold())
