"""Final Cut Pro 7's XML, which Premiere Pro and DaVinci Resolve also import."""

import re
from collections.abc import Sequence
from typing import Any
from xml.dom import minidom
from xml.dom.minidom import Element
from xml.parsers.expat import ExpatError

import opentimelineio as otio

from covrage.export.timelines.shots import Shot, Written, leading
from covrage.export.timelines.timecodes import is_drop_frame, standard_rate
from covrage.export.timelines.tracks import frame_range, gap, timeline_of

_ITEMS = "clipitem", "generatoritem", "transitionitem"
_MOST_FRAMES = 2**31


def write(name: str, shots: Sequence[Shot]) -> Written:
    first = leading(shots)
    timeline = _timeline(name, shots, rate := standard_rate(first.rate), 0)
    timeline.global_start_time = otio.opentime.RationalTime(0, rate)
    picture = {"width": first.size[0], "height": first.size[1], "pixelaspectratio": "square"}
    media = {"video": {"format": {"samplecharacteristics": picture}}}
    timeline.metadata["fcp_xml"] = {"media": media, "timecode": _display(first, rate)}
    text = otio.adapters.write_to_string(timeline, "fcp_xml")
    return Written(text.replace(" ?>", ' encoding="UTF-8"?>\n<!DOCTYPE xmeml>', 1).encode(), [])


def append(existing: bytes, shots: Sequence[Shot]) -> Written:
    document = _parse(existing)
    sequence = _sequence(document)
    timebase, ntsc = (_text(sequence, "rate", name) for name in ("timebase", "ntsc"))
    if not 1 <= (rate := float(timebase or 0)) <= 1000:
        raise ValueError("its sequence has no frame rate")
    rate = rate * 1000 / 1001 if ntsc.upper() == "TRUE" else rate
    tracks = [track for kind in ("video", "audio") for track in _all(sequence, "media", kind, "track")]
    # An item that runs into a transition ends at -1.
    end = max([0, *(int(_text(item, "end")) for track in tracks for item in _items(track))])
    if end > _MOST_FRAMES:
        raise ValueError("its clips' times are out of range")
    if not shots:
        return Written(existing, [])

    added = _sequence(_parse(otio.adapters.write_to_string(_timeline("", shots, rate, end), "fcp_xml").encode()))
    _renumber(added, document)
    for kind in ("video", "audio"):
        for new in _all(added, "media", kind, "track"):
            track = _made(sequence, "media", kind, "track")
            following = old[-1].nextSibling if (old := _items(track)) else track.firstChild
            for node in new.childNodes[:-1]:
                track.insertBefore(document.importNode(node, True), following)  # type: ignore[arg-type]
    duration = _made(sequence, "duration")
    del duration.childNodes[:]
    duration.appendChild(document.createTextNode(_text(added, "duration")))
    # A parser turns a bare carriage return into a line feed, and Premiere Pro has them in its markers.
    return Written(document.toxml("UTF-8").replace(b"\r", b"&#13;"), [])


def _timeline(name: str, shots: Sequence[Shot], rate: float, start: int) -> Any:
    picture, sound = ([gap(start, rate)] if start else [] for _ in range(2))
    for number, shot in enumerate(shots):
        picture.append(_clip(shot, rate, f"video {number}"))
        sound.append(_clip(shot, rate, f"audio {number}") if shot.sound else gap(shot.frames(rate)[1], rate))
    return timeline_of(name, picture, sound)


def _clip(shot: Shot, rate: float, key: str) -> Any:
    """A clip counts at the sequence's rate and its file at its own, as programs disagree on any other clip's rate.

    `key` makes the clip unique. The adapter would write a second, equal clip as a reference with no times.
    """
    own = standard_rate(rate if shot.is_still else shot.rate)
    whole = frame_range(shot.zero(own), shot.length(own), own)
    media = dict.fromkeys(("video", "audio") if shot.sound else ("video",))
    file = otio.schema.ExternalReference(
        shot.uri(), whole, {"fcp_xml": {"media": media, "timecode": _display(shot, own)}}
    )
    file.name = shot.name
    first, count = shot.frames(rate)
    used = frame_range(whole.start_time.value_rescaled_to(rate) + first, count, rate)
    return otio.schema.Clip(
        shot.name, file, used, {"key": key, "fcp_xml": {"stillframe": "TRUE"} if shot.is_still else {}}
    )


def _display(shot: Shot, rate: float) -> dict[str, str]:
    return {"displayformat": "DF" if is_drop_frame(shot.timecode, rate) else "NDF"}


def _parse(data: bytes) -> minidom.Document:
    # Entities could be huge, or lie in other files and be dropped. No editing program writes them.
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise ValueError("it declares entities")
    try:
        return minidom.parseString(data)
    except (ExpatError, LookupError) as error:
        raise ValueError(f"it is not XML: {error}") from None


def _sequence(document: minidom.Document) -> Element:
    if not _all(document, "xmeml"):
        raise ValueError("it is not Final Cut 7 XML")
    # A sequence within a clip is nested in another one.
    found = [
        sequence
        for sequence in document.getElementsByTagName("sequence")
        if sequence.parentNode and sequence.parentNode.nodeName in ("xmeml", "children")
    ]
    if len(found) != 1:
        raise ValueError(f"it holds {len(found)} sequences; export the one to append to by itself")
    return found[0]


def _renumber(added: Element, document: minidom.Document) -> None:
    """Moves the numbers in the new ids, such as `file-1`, past all those in the document."""
    ids = " ".join(element.getAttribute("id") for element in document.getElementsByTagName("*"))
    highest = max(map(int, re.findall("[0-9]+", ids)), default=0)
    for element in added.getElementsByTagName("*"):
        if element.hasAttribute("id"):
            number = int(element.getAttribute("id").rpartition("-")[2])
            element.setAttribute("id", f"{element.tagName}-{highest + number}")


def _all(parent: Element | minidom.Document, name: str, *deeper: str) -> list[Element]:
    found = [node for node in parent.childNodes if isinstance(node, Element) and node.tagName == name]
    return [inner for element in found for inner in _all(element, *deeper)] if deeper else found


def _items(track: Element) -> list[Element]:
    return [node for node in track.childNodes if isinstance(node, Element) and node.tagName in _ITEMS]


def _text(parent: Element, *path: str) -> str:
    nodes = [node for element in _all(parent, *path)[:1] for node in element.childNodes]
    return "".join(node.data for node in nodes if isinstance(node, minidom.Text)).strip()


def _made(parent: Element, *path: str) -> Element:
    """The first element at the path, which is made if it is missing."""
    for name in path:
        if not _all(parent, name):
            assert parent.ownerDocument
            parent.appendChild(parent.ownerDocument.createElement(name))
        parent = _all(parent, name)[0]
    return parent
