"""Validates Host and Origin headers, since any open web page can reach a loopback port."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from typing import TYPE_CHECKING

from kiku.clients.addresses import Address

if TYPE_CHECKING:
    from multidict import MultiMapping

type Headers = "MultiMapping[str]"

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::\d+)?")


class OriginPolicy:
    """Accepts only known host names, which prevents DNS rebinding."""

    def __init__(self, address: Address, names: Iterable[str] | None = ()) -> None:
        """`names=None` accepts any host, for a port on which every request needs a token."""
        self._allows_any_host = names is None
        self._is_loopback = address.is_loopback
        self._names = {"localhost", *(name.lower() for name in names or ())}
        if not address.is_loopback:
            hostname = socket.gethostname().lower()
            self._names |= {address.host.lower(), hostname, f"{hostname.partition('.')[0]}.local"}

    def is_host_allowed(self, headers: Headers) -> bool:
        if self._allows_any_host:
            return True
        if not (match := _HOST.fullmatch(get_header(headers, "Host"))):
            return False
        name = match["ipv6"] or match["name"]
        try:
            return ipaddress.ip_address(name).is_loopback or not self._is_loopback
        except ValueError:
            return name in self._names

    def is_same_origin(self, headers: Headers) -> bool:
        host = get_header(headers, "Host")
        is_same = get_header(headers, "Origin") in (f"http://{host}", f"https://{host}")
        return is_same and self.is_host_allowed(headers)


def get_header(headers: Headers, name: str) -> str:
    """Return the header in lower case. Duplicates are joined, so they match no valid value."""
    return ", ".join(headers.getall(name, ())).lower()
