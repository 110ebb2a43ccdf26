"""When a video or photo was recorded."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from PIL import ExifTags, Image

# These keep the local offset, and survive an export that sets `creation_time` to the time of exporting.
_TAGS = ("com.apple.quicktime.creationdate", "date", "date_recorded")
# These say when the file was written. FFmpeg gives MXF's date the second name.
_FILE_TAGS = ("creation_time", "modification_date")
_ANDROID_OFFSETS = ("com.samsung.android.utc_offset", "com.android.utc_offset")
_EXIF_TAGS = (
    (ExifTags.Base.DateTimeOriginal, ExifTags.Base.OffsetTimeOriginal),
    (ExifTags.Base.DateTimeDigitized, ExifTags.Base.OffsetTimeDigitized),
    (ExifTags.Base.DateTime, ExifTags.Base.OffsetTime),
)
_MOMENT = re.compile(r"(\d{4})[-:/](\d\d)[-:/](\d\d)[T ](\d\d:\d\d(?::\d\d)?)(?:[.,]\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)?")
# Where the clocks of QuickTime and Unix start. A device that was never set counts on from there.
_UNSET = (datetime(1904, 1, 1), datetime(1970, 1, 1))
_MATROSKA_ZERO = datetime(2001, 1, 1, tzinfo=UTC)


def from_tags(*tag_sets: Mapping[str, str], in_frames: datetime | None = None) -> datetime | None:
    """Returns the recording time from the tags of a container and its streams. Earlier sets take precedence.

    A camcorder's date `in_frames` overrules `creation_time`, which says when the tape or card was copied.
    """
    tags = {name.lower(): value for tag_set in reversed(tag_sets) for name, value in tag_set.items()}
    stated, written = ([parse(tags.get(name, "")) for name in names] for names in (_TAGS, _FILE_TAGS))
    moment = next(filter(None, [*stated, in_frames, *written]), None)
    for name in _ANDROID_OFFSETS:
        with suppress(KeyError, ValueError, OverflowError):
            if moment and moment.tzinfo is UTC:
                return moment.astimezone(datetime.strptime(tags[name], "%z").tzinfo)
    return moment


def as_tags(moment: datetime) -> dict[str, str]:
    """Returns the MP4 tags that `from_tags` reads as this time. As in cameras, a time with no zone passes for UTC."""
    in_utc = moment.astimezone(UTC) if moment.tzinfo else moment
    tags = {"creation_time": f"{in_utc.replace(tzinfo=None).isoformat()}Z"}
    return tags if moment.tzinfo is UTC else {**tags, "date": moment.isoformat(timespec="seconds")}


def from_exif(exif: Image.Exif) -> datetime | None:
    tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
    for time, offset in _EXIF_TAGS:
        text = str(tags.get(time, "")).strip("\0 ")
        if moment := parse(f"{text}{tags.get(offset, '')}") or parse(text):
            return moment
    return None


def parse(text: str) -> datetime | None:
    """Returns the time that the text begins with, or None if it has none or the clock was never set."""
    if not (parts := _MOMENT.match(text.strip())):
        return None
    try:
        moment = datetime.fromisoformat("{}-{}-{}T{}{}".format(*parts.groups("")))
    except ValueError:
        return None
    unset = any(abs(moment.replace(tzinfo=None) - start) <= timedelta(days=1) for start in _UNSET)
    return None if unset or moment == _MATROSKA_ZERO or not 1800 <= moment.year < 9000 else moment
