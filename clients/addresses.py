"""Parses HOST:PORT addresses in settings and flags."""

import ipaddress
from typing import NamedTuple


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Address:
        host, _, port = text.removeprefix("tcp://").rpartition(":")
        host = host.removeprefix("[").removesuffix("]")
        is_valid_host = host and all(
            character.isalnum() or character in ".:-_%*" for character in host
        )
        if not (is_valid_host and port.isascii() and port.isdigit() and 0 < int(port[:6]) < 65535):
            raise ValueError(f"{text!r} is not HOST:PORT, as in 127.0.0.1:7700")
        return cls({"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host), int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def event_address(self) -> Address:
        """The address of the event socket, which is one port above this control socket."""
        return Address(self.host, self.port + 1)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"
