"""Matching words with a transcript, without Milvus: each window must both be looked up and match."""

import random

import pytest

from cascade.errors import InputError, LimitError
from cascade.spoken.phrases import REACH, Phrase, keys_of
from cascade.spoken.windows import windows
from cascade.transcripts import Cue, Word


def cues(*texts, seconds=2):
    return [Cue(start=n * seconds, end=(n + 1) * seconds, text=text) for n, text in enumerate(texts)]


def find(said, transcript, *, exact=True, clips=((0, 1e6),)):
    phrase, found = Phrase(said), []
    for window in windows(transcript, clips, clips[-1][1]):
        if any(set(keys) <= set(keys_of(window.folded)) for keys in phrase.keys(exact=exact)):
            matches = [it for it in phrase.matches(window.folded, exact=exact) if it.first < window.own]
            found += [(*window.passage(match), window.timings(match)) for match in matches]
    return found


def marked(said, *texts, exact=True):
    return [[text[a:b] for a, b in passage.matched] for text, passage, _ in find(said, cues(*texts), exact=exact)]


@pytest.mark.parametrize(
    ("said", "text", "matched"),
    [
        ("crown jewels", "The CROWN, jewels!", "CROWN, jewels"),
        ("creme brulee", "Une crème brûlée.", "crème brûlée"),
        ("crème", "Une cre\u0300me", "cre\u0300me"),
        ("STRASSE", "die Straße", "Straße"),
        ("istanbul lodz oeuvre", "İstanbul, Łódź, œuvre", "İstanbul, Łódź, œuvre"),
        ("οδος", "Η ΟΔΌΣ", "ΟΔΌΣ"),
        ("i dont know", "I don\u2019t know", "I don\u2019t know"),
        ("don't know", "I dont know", "dont know"),
        ("etat", "C'est l'État", "État"),
        ("well known fact", "a well-known fact", "well-known fact"),
        ("well-known fact", "a well known fact", "well known fact"),
        ("the usa 1000", "the U.S.A.: 1,000", "the U.S.A.: 1,000"),
        ("vitamin b twelve", "Vitamin B12.", "Vitamin B12"),
        ("one of twenty one", "one of 21 men", "one of 21"),
        ("3 or 45 days", "three or forty-five days", "three or forty-five days"),
        ("cooperate", "😀 co\u00adoperate", "co\u00adoperate"),
        ("abc 12", "\uff21\uff22\uff23 \u0661\u0662", "\uff21\uff22\uff23 \u0661\u0662"),
        ("東京タワー", "今日は東京タワーに行きます。", "東京タワー"),
        ("猫", "我的猫很可爱", "猫"),
        ("ｶﾞｲﾄﾞ", "ガイドです", "ガイド"),
        ("iphone手机", "新的 iPhone 手机", "iPhone 手机"),
        ("서울", "저는 서울에서 왔어요", "서울"),
        ("ภาษาไทย", "ฉันพูดภาษาไทยได้", "ภาษาไทย"),
        ("كتب", "هو كَتَبَ", "كَتَبَ"),
        ("दुनिया", "नमस्ते दुनिया।", "दुनिया"),
        ('x" or 1 == 1', 'he typed x" or 1 == 1 \\', 'x" or 1 == 1'),
    ],
)
def test_case_accents_and_punctuation_do_not_count(said, text, matched):
    assert marked(said, text) == [[matched]]


@pytest.mark.parametrize(
    ("said", "text"),
    [
        ("crown", "crowned"),
        ("row", "crown"),
        ("therapist", "the rapist"),
        ("crown jewels", "the crown"),
        ("one", "11 or 21st"),
        ("nine", "19 B9"),
        ("very very", "very good"),
        ("東京", "京都の東"),
        ("かき", "がき"),
        ("서", "선물"),
        ("कल", "काल"),
    ],
)
def test_other_words_do_not_match(said, text):
    assert marked(said, text) == marked(said, text, exact=False) == []


def test_scattered_words_match_in_any_order_while_they_are_near():
    assert marked("crown jewels", "Jewels of the crown") == []
    assert marked("crown jewels", "Jewels of the crown", exact=False) == [["Jewels", "crown"]]
    assert marked("crown jewels", "jewels " + "la " * REACH + "crown", exact=False) == []
    assert find("crown jewels", [*cues("crown"), Cue(start=60, end=61, text="jewels")]) == []


def test_the_passage_is_the_whole_sentence_and_the_times_are_the_words():
    talk = cues("Hello.", "Bye. In the tower", "they keep the crown", "jewels under", "guard. Next", "we go home.")
    [(text, passage, timings)] = find("crown jewels", talk, clips=[(0, 6.1), (6.1, 12)])
    assert text == "Bye. In the tower they keep the crown jewels under guard. Next"
    assert (passage.start, passage.end) == (2, 10)
    assert [(it.start, it.end, it.first_clip, it.last_clip) for it in timings] == [(4, 6, 0, 0), (6, 8, 1, 1)]
    assert find("crown jewels", cues("no stops", "the crown jewels", "at all"))[0][0] == "the crown jewels"
    assert marked("東京タワー", "今日は東京", "タワーに行く") == [["東京タワー"]]

    words = (Word(1, 1.2, " the"), Word(1.2, 2, " Crown"), Word(2, 2.5, " unsaid"), Word(3, 4, " jewels."))
    [(_, passage, timings)] = find("crown jewels", [Cue(start=0.5, end=5, text="The crown jewels", words=words)])
    assert (passage.start, timings[0].start, timings[-1].end, passage.end) == (0.5, 1.2, 4, 5)


def test_every_phrase_of_a_long_talk_is_found_once_however_it_is_cut():
    chance, words, texts = random.Random(0), [f"w{n}" for n in range(700)], []
    while (start := sum(len(text.split()) for text in texts)) < len(words):
        texts.append(" ".join(words[start : start + chance.choice([1, 3, 9, 150])]))
    for first in range(0, len(words), 23):
        said = " ".join(words[first : first + chance.choice([1, 3, REACH])])
        assert marked(said, *texts) == [[said]]


@pytest.mark.parametrize("unit", ["a-", "a ", "𠀀", "\ufdfa", '"' * 300 + "a", "\x00a", "a" * 999 + " "])
def test_a_window_fits_the_fields_of_milvus(unit):
    text = unit * (30_000 // len(unit) // 10)
    words = tuple(Word(40_000.123 + n, 40_000.567 + n, "a") for n in range(1500))
    made = list(windows([Cue(start=0, end=1, text=text, words=words)] * 4, [(0, 50_000)], 50_000))
    assert made
    assert max(len(field.encode()) for it in made for field in (it.folded, it.cues)) < 65_535
    assert max(len(keys_of(it.folded)) for it in made) <= 4096


def test_a_phrase_that_cannot_be_looked_for_is_refused():
    with pytest.raises(InputError, match="no letters or digits"):
        Phrase("?!")
    with pytest.raises(LimitError, match="64 words"):
        Phrase("a " * 65)
