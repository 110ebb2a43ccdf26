"""Tells by its name what a file is."""

import re

# .lrv and .lrf are left out, because they are a camera's small copies of its real videos.
_VIDEO_ENDING = re.compile(
    r"\.(360|3g2|3gp2?|3gpp2?|amv|apv|asf|av1|avc|avi|bik|cine|dav|dif|divx|dv|dvr-ms|evo|f4v|flv|gif|gxf|h26[13]"
    r"|h?26[456]|hevc|ifv|insv|ismv|ivf|lxf|m[124]v|m2p|m2ts?|mjpe?g|mk3d|mkv|mod|mov|mp[24]v|mp4|mpe|mpe?g[124]?|mpv|mqv"
    r"|mts|mxf|n[su]v|nut|obu|og[mv]|osv|qt|rm|rmvb|tod|tr?p|tt?s|vc1|vob|vro|vvc|webm|wmv?|wtv|xvid|y4m)\Z",
    re.IGNORECASE,
)
# A camera's raw files are left out, because they cannot be decoded.
_PHOTO_ENDING = re.compile(
    r"\.(a?png|avif|bmp|dpx|hei[cf]|hif|insp|j2k|jfif|jp2|jpe|jpe?g|mpo|p[gp]m|qoi|tiff?|webp)\Z", re.IGNORECASE
)
SUBTITLE_ENDINGS = (".srt", ".vtt", ".ass", ".ssa")


def is_video(name: str) -> bool:
    return _VIDEO_ENDING.search(name) is not None


def is_photo(name: str) -> bool:
    return _PHOTO_ENDING.search(name) is not None


def is_subtitles(name: str) -> bool:
    return name.lower().endswith(SUBTITLE_ENDINGS)


def is_json(name: str) -> bool:
    return name.lower().endswith(".json")
