"""Recognises keys such as `logs//x.txt`, which obstore cannot read, and for which it fails a whole listing."""

import re

_ODD = re.compile(r"//|(^|/)\.\.?(/|$)|[\x00-\x1f\x7f]")


def is_odd(key: str) -> bool:
    return _ODD.search(key) is not None
