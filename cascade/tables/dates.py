"""The ISO dates and times that one cell could mean."""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import cache

ORDERS = ("dmy", "mdy", "ymd")

_LANGUAGES = "en de fr es pt it nl sv da nb fi pl cs sk hu ro tr ru uk bg el ca id"
_TIME = re.compile(
    r"(?:(?<=\d)T|(?<![\d:]))(?P<early>[上下]午|午[前後]|오[전후])? ?"
    r"(?P<hour>\d\d?)(?:[:时時시] ?(?P<minute>\d\d?)[分분]?(?:[: ]?(?P<second>\d\d?)(?:[.,](?P<part>\d+))?[秒초]?)?"
    r"|(?= ?[ap]\.? ?m\b))(?![\d:]) ?(?P<half>[ap]\.? ?m\b\.?)?"
    r" ?(?P<zone>(?-i:Z|UTC?|GMT|[A-Z]{1,3}[SDE]T|JST)\b)?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b)?(?: ?\([\w ]+\))?",
    re.IGNORECASE,
)
_ZONES = {"UTC": "Z", "UT": "Z", "GMT": "Z", "Z": "Z"}
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)")
_DOTTED_TIME = re.compile(r"(?<=[\d,tà] )(\d\d?)([.h-])(\d\d)(?:\2(\d\d))?(?= ?([AP]M)?$)")
_NUMERIC = re.compile(r"(\d{4}|\d\d?) ?([-/.: ]) ?(\d\d?) ?\2 ?(\d{4}|\d\d?)\.?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]?")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er|º)\b|\b(?:of|the|at|de|del|den|um|à|uhr|klo?|г|года|р|r)\b")
_PARTS = re.compile(r"\d+|[^\W\d_]+")


def readings(cell: str, *, named: bool) -> dict[str, str]:
    """Returns the cell's ISO dates, keyed by day-month-year order, or by "" if unambiguous. Empty if it is no date.

    `named` says that the column's name suggests dates. Without it, 1.2.10 is a version or a scene.
    """
    if not 6 <= len(cell) <= 80 or not re.search(r"\d\d", cell):
        return {}
    text = " ".join(unicodedata.normalize("NFKC", cell).split())
    if named or "T" in text:
        text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text)
    if len(text) > 12 and ":" not in text:
        text = _DOTTED_TIME.sub(lambda found: ":".join(filter(None, found.group(1, 3, 4))), text)
    # MediaInfo puts the zone first, and cameras write 2024:01:31.
    text = re.sub(r"^UTC (.*)", r"\1Z", text)
    text = re.sub(r"^(\d{4}):(\d\d):(\d\d)\b", r"\1-\2-\3", text)
    clock = ""
    if found := _TIME.search(text):
        text = f"{text[: found.start()]} {text[found.end() :]}"
        try:
            clock = _clock(found)
        except ValueError:
            return {}
    return {order: day + clock for order, day in _days(text.lower(), named or bool(clock)).items()}


def from_serial(days: float) -> str:
    """Converts a spreadsheet's serial number of days to an ISO date or time."""
    moment = datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))
    return moment.isoformat().removesuffix("T00:00:00")


def _clock(found: re.Match[str]) -> str:
    hour = int(found["hour"])
    if (half := found["half"] or found["early"]) and hour <= 12:
        hour %= 12
        if half[0] in "pP" or half in ("下午", "午後", "오후"):
            hour += 12
    text = time(hour, int(found["minute"] or 0), int(found["second"] or 0)).isoformat()
    zone = _ZONES.get(found["zone"], "")
    if found["sign"]:
        zone = f"{found['sign']}{int(found['hours']):02}:{found['minutes'] or '00'}"
    return f"T{text}{'.' + found['part'] if found['part'] else ''}{zone}"


def _days(text: str, expected: bool) -> dict[str, str]:
    text = _EAST_ASIAN.sub(r"\1-\2-\3", _FILLER.sub(" ", text)).strip(" ,")
    parts = _PARTS.findall(text)
    numbers, words = [part for part in parts if part.isdecimal()], [part for part in parts if not part.isdecimal()]
    if len(numbers) == 3 and (found := _NUMERIC.search(text)):
        return _numeric(found, expected) if not words or _names()[1].issuperset(words) else {}
    if not words or not 1 <= len(numbers) <= 2 or len(words) > 3:
        return {}
    months, weekdays = _names()
    # "mar" is March, but before another month it is Tuesday, so the last month name counts.
    month = next((word for word in reversed(words) if word in months), None)
    if month is None or not weekdays.issuperset(set(words) - {month}):
        return {}
    if len(numbers) == 1:
        return {"": f"{numbers[0]}-{months[month]:02}"} if expected and len(numbers[0]) == 4 else {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return {"": iso} if (iso := _iso(year, str(months[month]), day)) else {}


def _numeric(found: re.Match[str], expected: bool) -> dict[str, str]:
    first, mark, second, third = found.groups()
    if len(first) == 4:
        return {"": iso} if (expected or mark != " ") and (iso := _iso(first, second, third)) else {}
    short = len(third) < 4
    if mark == ":" or (not expected and (mark == " " or (short and mark != "/" and len(found[0]) < 8))):
        return {}
    days = {"dmy": _iso(third, second, first), "mdy": _iso(third, first, second)}
    if short:
        days["ymd"] = _iso(first, second, third)
    return {order: day for order, day in days.items() if day}


def _iso(year: str, month: str, day: str) -> str | None:
    with suppress(ValueError):
        if len(year) == 2:
            return date(datetime.strptime(year, "%y").year, int(month), int(day)).isoformat()
        if len(year) == 4 and 1800 <= int(year) < 2200 and len(day) <= 2:
            return date(int(year), int(month), int(day)).isoformat()
    return None


@cache
def _names() -> tuple[dict[str, int], set[str]]:
    """Returns the month number of each name that is unambiguous across `_LANGUAGES`, and all the weekday names."""
    from babel import Locale

    months: dict[str, set[int]] = defaultdict(set, sept={9}, mrz={3})
    weekdays = {"tues", "thur", "thurs", *"月火水木金土日", *(f"星期{day}" for day in "一二三四五六日")}
    for locale in map(Locale, _LANGUAGES.split()):
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, name in locale.months[context][width].items():
                    months[_PARTS.findall(name.lower())[-1]].add(number)
                weekdays.update(_PARTS.findall(" ".join(locale.days[context][width].values()).lower()))
    return {name: min(numbers) for name, numbers in months.items() if len(numbers) == 1}, weekdays
