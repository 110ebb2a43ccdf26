"""URL schemes, loopback hosts and the `Retry-After` header."""

import ipaddress
import re
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

WEB_SCHEMES = ("http", "https")
BUCKET_SCHEMES = ("s3", "gs", "az")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def retry_after(header: str) -> float | None:
    """Returns the seconds to wait for a `Retry-After` header, which holds a number or a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header):
        return float(header)
    try:
        return max((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds(), 0)
    except (ValueError, TypeError, OverflowError):
        return None
