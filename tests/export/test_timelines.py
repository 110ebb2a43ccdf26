"""Each format is read back by OpenTimelineIO's adapter, and a timeline that exists is never lost."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from urllib.parse import unquote
from xml.etree import ElementTree

import opentimelineio as otio
import pytest

from cascade.errors import InputError
from covrage.export import timelines
from covrage.export.timelines.shots import Shot, one_line
from covrage.export.timelines.timecodes import frames_of, standard_rate
from tests.support.components import ROOT

NTSC = 30000 / 1001
each_format = pytest.mark.parametrize("ending", ["otio", "xml", "edl"])

# These two are modelled on what editing programs write, with things that the adapters drop or refuse.
EDITED_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<!DOCTYPE xmeml>
<!-- my note -->
<xmeml version="4"><bin><name>Café</name><children><clip id="masterclip-9"><name>unused</name></clip>
<sequence id="sequence-1"><duration>100</duration><rate><timebase>25</timebase><ntsc>FALSE</ntsc></rate>
<media><video><track><clipitem id="clipitem-1"><name>mine</name><start>0</start><end>50</end><in>0</in><out>50</out>
<file id="file-1"><pathurl>file:///mine.mov</pathurl></file><link><linkclipref>clipitem-2</linkclipref></link>
<comment>one&#13;two</comment></clipitem><locked>FALSE</locked></track>
<track><clipitem id="clipitem-2"><start>75</start><end>100</end><in>0</in><out>25</out><file id="file-1"/></clipitem>
</track></video></media></sequence></children></bin></xmeml>"""
EDITED_EDL = (
    "TITLE: Caf\xe9\r\nFCM: NON-DROP FRAME\r\n"
    "007  TAPE1    B     K B      00:00:00:00 00:00:02:00 01:00:00:00 01:00:02:00\r\n"
    "007  TAPE2    V     K    000 00:00:00:00 00:00:01:00 01:00:00:00 01:00:01:00\r\n* my note"
)


def shot(name="a.mov", rate=25.0, start=1.0, end=3.0, timecode=None, sound=True, is_still=False):
    path = PurePosixPath("/footage", name)
    return Shot(one_line(name), path, rate, timecode, 120, start, end, (1920, 1080), sound, is_still, {})


def save(file, *shots, append=True):
    return timelines.save(file, "picks", shots, append)[1]


def read(file, rate=25):
    return otio.adapters.read_from_file(str(file), **({"rate": rate} if file.suffix == ".edl" else {}))


def placed(track):
    """Each clip's start on its track, its start in its file, and its length, all in seconds."""
    times = [(it.range_in_parent().start_time, it.source_range.start_time, it.duration()) for it in track.find_clips()]
    return [pytest.approx([time.to_seconds() for time in three], abs=0.045) for three in times]


@each_format
@pytest.mark.parametrize("written_first", [6, 1])
def test_mixed_rates_photos_and_repeats_keep_their_times_and_sound(tmp_path, ending, written_first):
    shots = [
        shot(timecode="01:00:00:00"),
        shot("silent.mov", NTSC, sound=False),
        shot("slow.mov", 120, timecode="00:00:10:60"),
        shot("photo.jpg", 1, 0, 5, sound=False, is_still=True),
        *[shot("web.gif", 12.5, 2, 4)] * 2,
    ]
    warnings = save(file := tmp_path / f"a.{ending}", *shots[:written_first])
    if shots[written_first:]:
        warnings += save(file, *shots[written_first:])
    timeline = read(file)
    expected = [[0, 3601, 2], [2, 1, 2], [4, 11.5, 2], [6, 0, 5], [11, 2, 2], [13, 2, 2]]
    assert placed(timeline.video_tracks()[0]) == expected
    assert placed(timeline.audio_tracks()[0]) == [expected[number] for number in (0, 2, 4, 5)]
    assert [it.split()[0] for it in warnings] == (["silent.mov", "slow.mov", "web.gif"] if ending == "edl" else [])


@each_format
def test_drop_frame_and_non_drop_frame_sources_keep_their_timecodes(tmp_path, ending):
    dropping, counting = (shot(f"{n}.mov", NTSC, 0, 61, it) for n, it in enumerate(("01:00:59;28", "01:00:59:28")))
    save(file := tmp_path / f"a.{ending}", dropping, counting)
    save(file, dropping)
    (picture,) = read(file, NTSC).video_tracks()
    assert [(round(it.source_range.start_time.value, 3), round(it.duration().value, 3)) for it in picture] == [
        (109_690, 1829),
        (109_798, 1829),
        (109_690, 1829),
    ]
    if ending == "edl":
        assert [line for line in file.read_text().splitlines() if line.startswith(("FCM", "0"))] == [
            "FCM: DROP FRAME",
            "001  AX       AA/V  C        01:00:59;28 01:02:01;01 00:00:00;00 00:01:01;01",
            "FCM: NON-DROP FRAME",
            "002  AX       AA/V  C        01:00:59:28 01:02:00:27 00:01:01;01 00:02:02;02",
            "FCM: DROP FRAME",
            "003  AX       AA/V  C        01:00:59;28 01:02:01;01 00:02:02;02 00:03:03;03",
        ]
    if ending == "xml":
        stamps = [it.findtext("string") for it in ElementTree.parse(file).iterfind(".//file/timecode")]
        assert stamps == ["01:00:59;28", "01:00:59:28", "01:00:59;28"]


@each_format
@pytest.mark.parametrize(
    ("rate", "timecode", "seconds"),
    [
        (24000 / 1001, "01:00:00:12", 3600.5 * 1.001),
        (50, "10:00:00:38", 36_000.76),
        (100, "10:00:00:76", 36_000.76),
        (2 * NTSC, "01:11:00;04", 127_674 / NTSC),
        (4 * NTSC, "01:11:00;08", 127_674 / NTSC),
    ],
)
def test_a_clip_starts_at_its_timecode_at_any_rate(tmp_path, ending, rate, timecode, seconds):
    save(file := tmp_path / f"a.{ending}", shot(rate=rate, start=0, timecode=timecode))
    (clip,) = read(file, standard_rate(rate)).video_tracks()[0]
    assert clip.source_range.start_time.to_seconds() == pytest.approx(seconds, abs=0.001)


def test_an_edl_warns_of_a_timecode_that_passes_midnight(tmp_path):
    late = [shot(f"{start}.mov", NTSC, start, start + 2, "23:59:57;00") for start in (0, 2, 4)]
    assert [warning.split()[3] for warning in save(tmp_path / "a.edl", *late)] == ["2.mov"]


@each_format
def test_any_name_stays_one_clips_name(tmp_path, ending):
    event = "002  AX V C 00:00:00:00 00:00:01:00 00:00:00:00 00:00:01:00"
    names = ["東京 é.mov", '<a>&"]]>%41#.mov', f"a\n{event}", f"a\u2028{event}", "a\\b\x01\uffff", os.fsdecode(b"\xff")]
    file, title = tmp_path / f"a.{ending}", f"É <&>\x00\n{event}"
    timelines.save(file, title, [shot(name) for name in names[:3]], append=False)
    save(file, *map(shot, names[3:]))
    timeline = read(file)
    assert timeline.name == f"É <&>  {event}"
    addresses = [it.media_reference.target_url for it in timeline.video_tracks()[0]]
    paths = [unquote(it[7:], errors="surrogateescape") if it.startswith("file://") else it for it in addresses]
    assert paths == [f"/footage/{name}" for name in names]


def test_an_editors_xml_keeps_all_that_it_held(tmp_path):
    (file := tmp_path / "a.xml").write_bytes(EDITED_XML.encode("latin-1"))
    save(file, shot("東.mov", 50))
    timeline = read(file)
    assert placed(timeline.video_tracks()[0]) == [[0, 0, 2], [4, 1, 2]]
    assert placed(timeline.audio_tracks()[0]) == [[4, 1, 2]]
    assert unquote(timeline.audio_tracks()[0][1].media_reference.target_url) == "file:///footage/東.mov"
    assert "<!DOCTYPE xmeml><!-- my note -->" in file.read_text()

    root = ElementTree.parse(file).getroot()
    media, duration = root.find(".//media"), root.find(".//duration")
    media.remove(media.find("audio"))
    media.find("video/track").remove(media.find("video/track/clipitem[2]"))
    assert duration.text == "150"
    duration.text = "100"
    after, before = (ElementTree.tostring(it) for it in (root, ElementTree.fromstring(EDITED_XML.encode("latin-1"))))
    assert after.translate(None, b" \n") == before.translate(None, b" \n")


def test_xml_that_comes_as_text_keeps_its_letters_whatever_it_declares():
    for declared in ("ISO-8859-1", "UTF-16"):
        existing = timelines.as_bytes(EDITED_XML.replace("ISO-8859-1", declared))
        assert "<name>Café</name>" in timelines.render("xml", "", [shot()], existing).data.decode()


def test_an_editors_edl_keeps_its_bytes(tmp_path):
    (file := tmp_path / "a.edl").write_bytes(before := EDITED_EDL.encode("latin-1"))
    assert "does not state its frame rate" in save(file, shot(sound=False))[0]
    event = b"\r\n\r\n008  AX       V     C        00:00:01:00 00:00:03:00 01:00:02:00 01:00:04:00\r\n"
    assert file.read_bytes().startswith(before + event)


def test_an_editors_otio_keeps_what_this_library_does_not_know(tmp_path):
    save(file := tmp_path / "a.otio", shot(), shot(sound=False))
    before = json.loads(file.read_text())
    picture, sound = before["tracks"]["children"]
    picture["children"][0] |= {"OTIO_SCHEMA": "Clip.99", "effects": [{"OTIO_SCHEMA": "Glow.1", "size": 2**70}]}
    picture["source_range"] = picture["children"][0]["source_range"] | {"duration": {"value": 75, "rate": 25}}
    sound["children"].pop()
    file.write_text(json.dumps(before))
    save(file, shot("b.mov"))
    after = json.loads(file.read_text())
    # The trimmed track would hide a new clip, so that gets a track of its own.
    added = after["tracks"]["children"].pop()["children"], after["tracks"]["children"][1]["children"][1:]
    assert [[it["source_range"]["duration"]["value"] for it in items] for items in added] == [[75, 50], [25, 50]]
    del after["tracks"]["children"][1]["children"][1:]
    assert after == before


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.otio", '{"OTIO_SCHEMA": "Timeline.1", "tra', "Unterminated"),
        ("a.otio", '{"OTIO_SCHEMA": "Timeline.1", "tracks": null}', "not laid out"),
        ("a.otio", '{"OTIO_SCHEMA": "SerializableCollection.1"}', "one timeline"),
        pytest.param("a.otio", "[" * 100_000, "recursion", id="deep"),
        ("a.xml", "<xmeml><sequence>", "not XML"),
        ("a.xml", '<fcpxml version="1.11"/>', "not Final Cut 7"),
        ("a.xml", "<xmeml><sequence/><sequence/></xmeml>", "2 sequences"),
        ("a.xml", "<xmeml><sequence/></xmeml>", "no frame rate"),
        ("a.xml", '<!DOCTYPE xmeml [<!ENTITY a "b">]><xmeml>&a;</xmeml>', "entities"),
        ("a.edl", "my notes", "not a CMX"),
        ("a.edl", "TITLE: a\n001  AX V C 00:00:00:00 00:0", "line 2"),
        ("a.edl", "001  AX V C 00:00:00:00 00:00:00:45 00:00:00:00 00:00:00:45", "do not count at 25"),
    ],
)
def test_what_cannot_be_appended_to_is_left_as_it_was(tmp_path, name, text, cause):
    (file := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"left as it was: .*{cause}"):
        save(file, shot())
    assert (file.read_text(), list(tmp_path.iterdir())) == (text, [file])


def test_appends_at_once_all_arrive_also_through_a_link(tmp_path):
    file, link = tmp_path / "a.otio", tmp_path / "elsewhere" / "link.otio"
    link.parent.mkdir()
    link.symlink_to(file)
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda number: save((file, link)[number % 2], shot(f"{number}.mov")), range(16)))
    file.chmod(0o640)
    save(link, shot("16.mov"))
    (picture,) = read(file).video_tracks()
    names = [Path(it.media_reference.target_url).stem for it in picture]
    assert (sorted(map(int, names)), link.is_symlink(), file.stat().st_mode & 0o777) == (list(range(17)), True, 0o640)


def test_an_append_that_fails_or_is_killed_while_writing_changes_nothing(tmp_path):
    save(file := tmp_path / "a.otio", shot())
    before = file.read_bytes()
    # A write past the limit is an error at first, as on a full disk, and then a signal that kills.
    script = """
import resource, signal, sys
from tests.export.test_timelines import InputError, Path, save, shot
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    save(Path(sys.argv[1]), shot())
except InputError as error:
    print(error, flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
save(Path(sys.argv[1]), shot())
"""
    done = subprocess.run([sys.executable, "-c", script, file], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (-signal.SIGXFSZ, f"cannot write {file}: File too large\n")
    assert file.read_bytes() == before
    save(file, shot())
    assert len(read(file).video_tracks()[0]) == 2


def test_odd_rates_get_a_standard_one():
    rates = {29.39: NTSC, 120: 60, 100: 50, 15: 30, 12.5: 25, 120000 / 1001: 2 * NTSC, 23.976: 24000 / 1001, 30: 30}
    assert {rate: standard_rate(rate) for rate in rates} == pytest.approx(rates)


@pytest.mark.parametrize(("rate", "drop"), [(25, False), (24000 / 1001, False), (NTSC, True), (2 * NTSC, True)])
def test_timecodes_count_as_the_library_counts_them(rate, drop):
    for frames in range(0, 2_000_000, 17_981):
        assert frames_of(otio.opentime.RationalTime(frames, rate).to_timecode(rate, drop), rate) == frames
