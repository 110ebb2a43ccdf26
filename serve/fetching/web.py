"""Downloads from the web prefixes of the allow-list, and from nowhere else."""

import asyncio
import ipaddress
import re
import socket
import ssl
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import httpx

from cascade.common.urls import WEB_SCHEMES, is_loopback
from cascade.errors import ForbiddenError, InputError
from cascade.files.discovery import Listing, SourceFile
from cascade.files.places import PassingFetchError, not_allowed, scheme_of, shown
from cascade.settings.api import Api
from serve.fetching.spool import check_size, save

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Resolver = Callable[[str], Awaitable[Sequence[str]]]

_MOST_REDIRECTS = 5
_CONNECT_SECONDS = 10
_NAT64 = ipaddress.ip_network("64:ff9b::/96")


async def resolve(host: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return [str(entry[4][0]) for entry in found]


class Web:
    def __init__(self, api: Api, resolver: Resolver = resolve) -> None:
        self._api = api
        self._resolve = resolver
        self._prefixes = [httpx.URL(place) for place in api.fetch_from if scheme_of(place) in WEB_SCHEMES]

    def check(self, place: str) -> httpx.URL:
        """Returns the URL as it will be requested, if it is allowed. One parser serves the check and the request."""
        try:
            url = httpx.URL(place)
            allowed = not url.userinfo and any(_within(url, prefix) for prefix in self._prefixes)
        except (httpx.InvalidURL, ValueError):
            raise InputError(f"{shown(place)} is not a valid URL") from None
        if not allowed or _climbs(url):
            raise not_allowed(place)
        return url

    async def find(self, place: str, after: str, exclude: Sequence[str] = (), photos: bool = False) -> Listing:
        url = self.check(place)
        return Listing(place, False, [SourceFile(url.path.rstrip("/").rpartition("/")[2] or url.host, place)])

    async def download(self, place: str, path: Path, limit: int) -> None:
        try:
            async with aclosing(self._chunks(place, limit)) as chunks:
                await save(chunks, path, limit)
        except (httpx.HTTPError, OSError) as error:
            raise PassingFetchError(f"cannot download {shown(place)}: {str(error) or type(error).__name__}") from None

    async def _chunks(self, place: str, limit: int) -> AsyncGenerator[bytes]:
        url = self.check(place)
        for _ in range(_MOST_REDIRECTS + 1):
            # A bare transport takes no proxy from the environment, follows no redirect and keeps no cookie.
            async with httpx.AsyncHTTPTransport(verify=self._tls) as transport:
                response = await self._get(transport, url)
                async with aclosing(response):
                    if response.has_redirect_location:
                        url = self._redirected(url, response.headers["location"])
                        continue
                    _check_response(response, place, limit)
                    async for chunk in response.aiter_raw():
                        yield chunk
                    return
        raise InputError(f"{shown(place)} redirects more than {_MOST_REDIRECTS} times")

    def _redirected(self, url: httpx.URL, location: str) -> httpx.URL:
        try:
            return self.check(str(url.join(location)))
        except (httpx.InvalidURL, ValueError):
            raise InputError(f"{shown(str(url))} redirects to an invalid URL") from None
        except ForbiddenError as error:
            raise ForbiddenError(f"{shown(str(url))} redirects, and {error}") from None

    async def _get(self, transport: httpx.AsyncHTTPTransport, url: httpx.URL) -> httpx.Response:
        """Connects to an address that was checked, so that a second DNS answer cannot change where it goes."""
        host = url.raw_host.decode()
        headers = {"Host": url.netloc.decode(), "Accept-Encoding": "identity", "User-Agent": "covrage"}
        timeout = httpx.Timeout(self._api.idle_seconds, connect=_CONNECT_SECONDS)
        extensions = {"sni_hostname": host, "timeout": timeout.as_dict()}
        *others, last = [
            httpx.Request("GET", url.copy_with(host=str(address)), headers=headers, extensions=extensions)
            for address in await self._addresses(host)
        ]
        for request in others:
            with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return await transport.handle_async_request(request)
        return await transport.handle_async_request(last)

    async def _addresses(self, host: str) -> list[Address]:
        with suppress(ValueError):
            # The allow-list names this very address.
            return [ipaddress.ip_address(host)]
        addresses = [ipaddress.ip_address(found) for found in await self._resolve(host)]
        for address in addresses:
            named = any(address in network for network in self._api.fetch_networks)
            if not (named or is_public(address) or (is_loopback(host) and address.is_loopback)):
                raise ForbiddenError(f"{host} resolves to a private address that api.fetch_networks does not name")
        return addresses

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()


def _segments(url: httpx.URL) -> list[str]:
    return [unquote(segment) for segment in url.raw_path.decode().partition("?")[0].rstrip("/").split("/")]


def _within(url: httpx.URL, prefix: httpx.URL) -> bool:
    same_origin = (url.scheme, url.raw_host, url.port) == (prefix.scheme, prefix.raw_host, prefix.port)
    return same_origin and _segments(url)[: len(_segments(prefix))] == _segments(prefix)


def _climbs(url: httpx.URL) -> bool:
    """Whether a server that decodes twice, or takes `\\` or `;` as a separator, could read a `..` in the path."""
    return ".." in re.split(r"[/\\;]", unquote(url.path))


def is_public(address: Address) -> bool:
    if isinstance(address, ipaddress.IPv6Address):
        translated = ipaddress.IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    return address.is_global and not (address.is_multicast or address.is_reserved)


def _check_response(response: httpx.Response, place: str, limit: int) -> None:
    if response.status_code != httpx.codes.OK:
        passing = response.is_server_error or response.status_code == httpx.codes.TOO_MANY_REQUESTS
        raise (PassingFetchError if passing else InputError)(f"{shown(place)} answered {response.status_code}")
    check_size(int(response.headers.get("content-length", 0)), limit)
