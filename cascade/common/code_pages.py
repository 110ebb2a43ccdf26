"""Guesses the legacy code page of text that is not Unicode.

chardet's statistics need a few sentences, and a table may have one accented word. So its ranking only decides among
the code pages in which the words are spelled most like words.
"""

import codecs
import re
import unicodedata
from contextlib import suppress

# Each code page has a display name, and a weight for how common it is.
_PAGES = {
    "cp1252": ("Western European", 1.3),
    "cp1250": ("Central European", 1),
    "cp1251": ("Cyrillic", 1),
    "gb18030": ("Simplified Chinese", 1),
    "cp932": ("Japanese", 1),
    "cp949": ("Korean", 1),
    "cp950": ("Traditional Chinese", 1),
    "cp1253": ("Greek", 0.8),
    "cp1254": ("Turkish", 0.8),
    "cp1255": ("Hebrew", 0.8),
    "cp1256": ("Arabic", 0.8),
    "cp874": ("Thai", 0.7),
    "cp1257": ("Baltic", 0.7),
    "euc_jis_2004": ("Japanese", 0.7),
    "koi8-r": ("Cyrillic", 0.7),
    "cp866": ("Cyrillic", 0.7),
    "mac-roman": ("Western European", 0.7),
    "cp850": ("Western European", 0.6),
    "cp852": ("Central European", 0.5),
    "iso8859-2": ("Central European", 0.5),
}
# The non-ASCII letters of each alphabet, in this order: French, Iberian, Italian, Germanic, Nordic, Icelandic, Polish,
# Czech and Slovak, Hungarian, Romanian, South Slavic, Turkish, Lithuanian, Latvian and Estonian.
_ALPHABETS = (
    *("àâæçéèêëîïôœùûü", "áàâãçéêíñóôõúü", "àçéèíìïóòùú", "äéëïöüß", "åæéø", "åäéö", "áæðéíóöúýþ", "ąćęłńóśźż"),
    *("áäčďéěíĺľňóôŕřšťúůýž", "áéíóöőúüű", "ăâîşţ", "čćđšž", "âçğıîöşü", "ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
)
# Western letters in places where no language has them, as when they stand for Polish, Czech or Turkish ones.
_MISPLACED = re.compile("ñ(?![aeiouáéíóú])|.þ|^ð|[ìù].|^ý")
_PUNCTUATION = "‘’‚“”„«»–—…´°®™€£\xa0"
_WORD = re.compile(rf"[^\x00-@\[-`{{-\x7f{_PUNCTUATION}]+")
# Thai writes vowels and tones as marks on a consonant, and marks are not letters.
_THAI_MARKS = re.compile("(?<=[\u0e01-\u0e2e])[\u0e31\u0e34-\u0e39]?[\u0e47-\u0e4d]?")
_SAMPLE_BYTES = 20_000


def guess(data: bytes) -> str | None:
    """Returns the likeliest codec's name, or None if no code page can decode these bytes."""
    import chardet

    sample = data[:_SAMPLE_BYTES]
    ranking = chardet.detect_all(sample, ignore_threshold=True, include_encodings=_PAGES, prefer_superset=True)
    named = [(codecs.lookup(one["encoding"]).name, one["confidence"]) for one in ranking if one["encoding"]]
    confidence = {"cp950" if name.startswith("big5") else name: value for name, value in named}
    merits = {}
    for page, (_, weight) in _PAGES.items():
        with suppress(UnicodeDecodeError):
            words = [word for word in _WORD.findall(data.decode(page)[:_SAMPLE_BYTES]) if not word.isascii()]
            odd = sum(_is_odd(word) or _is_rare(word, page) for word in words) / max(1, len(words))
            merits[page] = (confidence.get(page, 0) + 0.001) * weight * (1.02 - odd) * _harmony(words)
    return max(merits, key=merits.__getitem__, default=None)


def describe(page: str) -> str:
    return f"{page} ({_PAGES[page][0]})"


def _harmony(words: list[str]) -> float:
    """Returns the largest share of the accented Latin letters that belongs to one alphabet."""
    latin = [letter for letter in "".join(words).lower() if "ß" <= letter <= "ž"]
    return (1 + max(sum(letter in alphabet for letter in latin) for alphabet in _ALPHABETS)) / (1 + len(latin))


def _is_rare(word: str, page: str) -> bool:
    """Whether the word is outside the page's everyday subset. gb18030 and cp949 decode almost any two bytes."""
    daily = {"gb18030": "gb2312", "cp949": "iso2022_kr"}.get(page)
    return daily is not None and word.encode(daily, "replace").decode(daily) != word


def _is_odd(word: str) -> bool:
    word = _THAI_MARKS.sub("", word)
    beyond = [letter for letter in word.replace("İ", "I") if not letter.isascii()]
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in beyond}
    if scripts & {"?", "HALFWIDTH", "BOX"}:
        return True
    if any(unicodedata.east_asian_width(letter) in "WF" for letter in word):
        # Read in a double-byte page, an accented letter and the letter after it become one wide character.
        return len(beyond) == 1 and re.search("[a-z]", word) is not None
    if len(word) == 1 and not word.isalpha():
        return False
    if not word.isalpha() or not (word[1:] == word[1:].lower() or word.isupper()):
        return True
    if scripts - {"LATIN"}:
        return len(beyond) < len(word) or len(word) == 1
    if _MISPLACED.search(word.lower()):
        return True
    letters = set("".join(beyond).lower())
    return len(beyond) == len(word) > 2 or not any(letters <= set(alphabet) for alphabet in _ALPHABETS)
