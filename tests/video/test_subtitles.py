"""Subtitle files as tools and people write them, and which video each belongs to."""

import unicodedata

import pytest

from cascade.errors import InputError
from cascade.files.discovery import listing_of
from cascade.video.subtitles.files import read_subtitles

SUBRIP = """1
00:00:01,000 --> 00:00:02,500 X1:40 X2:600
{\\an8}<font color="#ffff00"><i>Le café</i></font> était
fermé à côté en
1984

2
0:00:03.5 --> 0:00:04,000
- JOHN: [door slams] Is x < y, or {y} > z?
>> Mary: Tom &amp; Jerry, at 10:00:00,5 or 11:00:00,5
"""
WEBVTT = """WEBVTT - A title
Kind: captions

STYLE
::cue { color: red }

NOTE about 00:01.000

opening
00:01.000 --> 00:02.500 line:80%
<v.loud Ann Lee><c.yellow>Le café</c> était</v>
fermé à côté en 1984

NOTE
This is not said.

a question
00:00:03.500 --> 00:00:04.000
♪ Is x &lt; y, or {y} &gt; <ruby>z<rt>zed</rt></ruby>? ♪
(sighs) Tom &amp;&nbsp;Jerry, at 10:00:00,5 or 11:00:00,5
"""
SUBSTATION = """[Script Info]
Title: Not said

[V4+ Styles]
Format: Name, Fontname, Fontsize
Style: Default,Arial,big

[Events]
Format: Layer, Style, Start, End, Name, Text
Dialogue: 0,Default,0:00:03.50,0:00:04.00,Mary,Is x < y, or \\{y\\} > z?\\NTom & Jerry, at 10:00:00,5 or 11:00:00,5
Comment: 0,Default,0:00:00.00,0:00:01.00,,Not said
Dialogue: 0,Default,0:00:00.00,0:00:01.00,,{\\p1}m 0 0 l 100 0 100 100{\\p0}
Dialogue: 0,Default,0:00:01.00,0:00:02.50,Ann,{\\pos(1,2)\\k20}Le ca{\\k30}fé\\hétait\\Nfermé à côté en 1984{a note}
Dialogue: 1,Default,0:00:01.00,0:00:02.50,Ann,{\\bord0}Le café était\\Nfermé à côté en 1984
"""
YOUTUBE = """WEBVTT
Kind: captions
Language: en

00:00:00.000 --> 00:00:01.990 align:start position:0%
\x20
we<00:00:00.500><c> shall</c><00:00:01.000><c> fight</c>

00:00:01.990 --> 00:00:02.000 align:start position:0%
we shall fight
\x20

00:00:02.000 --> 00:00:03.990 align:start position:0%
we shall fight
we<00:00:02.500><c> shall</c><00:00:03.000><c> fight</c>

00:00:03.990 --> 00:00:04.000 align:start position:0%
we shall fight
\x20

00:00:04.000 --> 00:00:06.000 align:start position:0%
we shall fight
on<00:00:04.400><c> the</c><00:00:05.000><c> beaches</c>
"""


def subrip(*texts):
    cues = (f"{n + 1}\n00:00:{n:02},000 --> 00:00:{n + 1:02},000\n{text}\n\n" for n, text in enumerate(texts))
    return "".join(cues).encode()


def texts_of(data):
    return [caption.text for caption in read_subtitles("a.srt", data).captions]


@pytest.mark.parametrize("text", [SUBRIP, WEBVTT, SUBSTATION], ids=["srt", "vtt", "ass"])
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\r\n")]
)
def test_only_the_words_are_read(text, encoding, end):
    read = read_subtitles("talk.txt", text.replace("\n", end).encode(encoding, "ignore"))
    assert [caption[:3] for caption in read.captions] == [
        (1, 2.5, "Le café était fermé à côté en 1984"),
        (3.5, 4, "Is x < y, or {y} > z? Tom & Jerry, at 10:00:00,5 or 11:00:00,5"),
    ]
    assert read.warning == ""


def test_youtubes_captions_are_stored_once_with_each_words_time():
    captions = read_subtitles("a.vtt", YOUTUBE.encode()).captions
    assert [(one.start, one.text) for one in captions] == [
        (0, "we shall fight"),
        (2, "we shall fight"),
        (4, "on the beaches"),
    ]
    assert [word[:3] for word in captions[2].words] == [(4, 4.4, "on"), (4.4, 5, "the"), (5, 6, "beaches")]


@pytest.mark.parametrize(
    ("shown", "said"),
    [
        (["A", "A\nB", "A\nB\nC", "B\nC\nD", "C\nD"], ["A", "B", "C", "D"]),
        (["GO\nGO", "GO\nGO", "GO\nSTOP"], ["GO GO", "GO", "STOP"]),
        (["good", "good evening", "good evening\nand", "and welcome"], ["good", "evening", "and", "welcome"]),
        (["今日は", "今日は晴れ", "今日は晴れです"], ["今日は", "晴れ", "です"]),
        (["No.", "No.", "No."], ["No.", "No.", "No."]),
        (["Who?\nRun!", "Run!\nNow.", "Where to?"], ["Who? Run!", "Run! Now.", "Where to?"]),
        (["Ann Lee: Hello.", "Bo: Hi.", "Ann Lee: One thing: money."], ["Hello.", "Hi.", "One thing: money."]),
        (["Note: this stays.", "42", "BREAKING: ALL CAPITALS"], ["Note: this stays.", "42", "BREAKING: ALL CAPITALS"]),
    ],
)
def test_lines_that_roll_are_stored_once_and_words_that_are_repeated_stay(shown, said):
    assert texts_of(subrip(*shown)) == said


@pytest.mark.parametrize(
    "damaged",
    [
        "00:00:01,000 --> 00:00:0x,000",
        "00:00:01,000 00:00:02,000",
        "00:00:01,000 --> 00:00:00,500",
        "soon --> later",
        "oops",
    ],
)
def test_a_damaged_cue_is_named_by_its_line_and_the_others_are_read(damaged):
    data = subrip("one", "two", "three").replace(b"00:00:01,000 --> 00:00:02,000", damaged.encode())
    assert texts_of(data) == ["one", "three"]
    assert read_subtitles("a.srt", data).warning.startswith("a.srt, line 6: ")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\n<html>404</html>", "a.srt, line 2: '<html>404</html>' does not give"),
        (b"WEBVTT\n\n00:01.000 --> later\nwords", "a.srt, line 3: "),
        (b"[Events]\nDialogue: 0,soon,later,,,0,0,0,,words", "a.srt, line 2: "),
        (b"", "a.srt, line 1: the file is empty"),
        (b"1\n\0\0\0", "a.srt, line 2: there is a NUL"),
        (subrip("FrameCnt: 1, DiffTime: 33ms\n[iso: 100] [shutter: 1/500.0]"), "a.srt holds a camera's readings"),
    ],
)
def test_a_file_with_no_cue_is_refused(data, cause):
    with pytest.raises(InputError) as refusal:
        read_subtitles("a.srt", data)
    assert str(refusal.value).startswith(cause)


def test_each_sidecar_goes_to_its_own_video():
    long = "PXL_20230405_a_very_long_name_that_takeout_will_cut.jpg"
    expected = {
        "talk.mp4": ["TALK.DE.SRT", "talk.en.forced.srt", "talk.es-419.vtt", "talk.mp4.ass", "talk.srt"],
        "talk.mkv": ["TALK.DE.SRT", "talk.en.forced.srt", "talk.es-419.vtt", "talk.srt"],
        "talk.2.mp4": ["talk.2.en.srt", "talk.2.srt"],
        "talk.final.mp4": ["talk.final.ssa"],
        "talk.jpg": [],
        "a/talk.mp4": [],
        "a/Café.mov": [unicodedata.normalize("NFD", "a/Café.srt")],
        "b/Clip.mp4": ["b/Clip.srt"],
        "b/clip.mp4": [],
        "t/V.mp4": ["t/V.mp4.supplemental-metadata.json"],
        "t/V(1).mp4": ["t/V.mp4.supplemental-metadata(1).json"],
        "t/V(2).mp4": [],
        "t/I.jpg": ["t/I.jpg.json"],
        "t/I-edited.jpg": ["t/I.jpg.json"],
        "t/I(1).jpg": ["t/I.jpg(1).json"],
        "t/Own (3).jpg": ["t/Own (3).jpg.suppl.json"],
        "t/Dot.jpg": ["t/Dot.jpg..json"],
        "t/Live.HEIC": ["t/Live.HEIC.supplemental-me.json"],
        "t/Live.MP4": ["t/Live.HEIC.supplemental-me.json"],
        f"t/{long}": [f"t/{long[:46]}.json"],
    }
    ignored = ["t/metadata.json", "talk.3.srt", "talk.LRV", "talks.srt"]
    paths = {*expected, *ignored, "._talk.srt", "$RECYCLE.BIN/talk.mp4"}.union(*expected.values())
    listing = listing_of(paths, photos=True)
    assert {video.place: [sidecar.place for sidecar in video.sidecars] for video in listing.videos} == expected
    assert listing.ignored == ignored
