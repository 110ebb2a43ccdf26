"""The kinds of URL, and which hosts are this machine."""

import ipaddress

WEB_SCHEMES = ("http", "https")
BUCKET_SCHEMES = ("s3", "gs", "az")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
