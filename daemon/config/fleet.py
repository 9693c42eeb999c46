"""The tables [health] and [nats]. An error starts with the key's name."""

import re
from dataclasses import dataclass
from pathlib import Path

from kiku.clients.addresses import Address
from kiku.daemon.config.checks import check_range, parse_address


@dataclass(frozen=True, kw_only=True)
class HealthSettings:
    """The health check for a load balancer."""

    address: str | None = None
    """HOST:PORT at which to serve /health; unset, there is no route and no draining."""
    drain_s: float = 60.0
    """How long open streams may continue after SIGTERM."""

    def __post_init__(self) -> None:
        parse_address(self.address)
        check_range(self, "drain_s", 0, 86_400)


@dataclass(frozen=True, kw_only=True)
class NatsSettings:
    """A copy of the events in NATS JetStream."""

    servers: tuple[str, ...] = ()
    """Each is nats://HOST:PORT or tls://HOST:PORT; with none, nothing is published."""
    name: str | None = None
    """This daemon's name, unique in the fleet; unset, the hostname."""
    user: str | None = None
    """The NATS username."""
    password_file: Path | None = None
    """A file that contains the user's password."""
    max_age_days: float = 7.0
    """How long JetStream keeps events, if this daemon is the one that creates its stream."""
    replicas: int = 1
    """The stream's replica count, if this daemon creates it."""

    def __post_init__(self) -> None:
        for url in self.servers:
            _check_server(url)
        if self.name is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", self.name):
            raise ValueError(f"name must be 1 to 64 of A-Z, a-z, 0-9, - and _, not {self.name!r}")
        if self.user is not None and self.password_file is None:
            raise ValueError("user needs a password_file")
        if self.password_file is not None and self.user is None:
            raise ValueError("password_file needs a user")
        check_range(self, "max_age_days", 0.01, 36_500)
        check_range(self, "replicas", 1, 5)


def _check_server(url: str) -> None:
    if "@" in url:
        raise ValueError("servers cannot contain a password; give user and password_file")
    scheme, _, address = url.partition("://")
    try:
        is_valid = scheme in ("nats", "tls") and Address.parse(address)
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"servers: {url!r} is not nats://HOST:PORT or tls://HOST:PORT")
