"""Times as people read and type them."""

import re

from cascade.errors import InputError


def clock(seconds: float) -> str:
    """Formats seconds as `1:02.50`, or from an hour on as `1:00:02.50`."""
    minutes, hundredths = divmod(round(seconds * 100), 6000)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{hundredths / 100:05.2f}"


def read_time(text: str | None, option: str) -> float | None:
    if text is None:
        return None
    if found := re.fullmatch(
        r"(?:([0-9]{1,6}):(?=[0-5]?[0-9]:))?([0-9]{1,6}):([0-5]?[0-9](?:[.,][0-9]+)?)", text.strip()
    ):
        return int(found[1] or 0) * 3600 + int(found[2]) * 60 + float(found[3].replace(",", "."))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} takes seconds or a time such as 1:02.5 or 1:00:02.5, not {text!r}") from None
