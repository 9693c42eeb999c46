"""The gateways' tables of the configuration file. An error starts with the key's name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kiku.daemon.config.checks import parse_address

ANY_ORIGIN = "*"

_HOST_NAME = r"[a-z0-9_]([a-z0-9_.-]*[a-z0-9])?"
_ORIGIN = re.compile(rf"[a-z][a-z0-9+.-]*://({_HOST_NAME}|\[[0-9a-f:]+\])(:\d+)?", re.IGNORECASE)


def _check_origins(origins: Iterable[str]) -> None:
    for origin in origins:
        if not _ORIGIN.fullmatch(origin):
            raise ValueError(
                f"origins: {origin!r} is not SCHEME://HOST or SCHEME://HOST:PORT, "
                "as in https://app.example.org"
            )


@dataclass(frozen=True, kw_only=True)
class WyomingSettings:
    """For Home Assistant."""

    address: str | None = None
    """HOST:PORT to listen on; unset, it is off. The protocol has no authentication."""
    languages: tuple[str, ...] | None = None
    """Home Assistant offers kiku only for these; unset, those of the downloaded models."""

    def __post_init__(self) -> None:
        parse_address(self.address)
        if self.languages is not None and not (self.languages and all(self.languages)):
            raise ValueError('languages must list at least one language, as in ["en"]')


@dataclass(frozen=True, kw_only=True)
class VoskSettings:
    """For clients of Vosk's WebSocket server."""

    address: str | None = None
    """HOST:PORT to listen on; unset, it is off. The protocol has no authentication."""
    origins: tuple[str, ...] = ()
    """Websites whose pages may connect, such as "https://app.example.org"."""

    def __post_init__(self) -> None:
        parse_address(self.address)
        _check_origins(self.origins)


@dataclass(frozen=True, kw_only=True)
class AudioSocketSettings:
    """For calls from Asterisk."""

    address: str | None = None
    """HOST:PORT to listen on; unset, it is off. The protocol has no authentication."""

    def __post_init__(self) -> None:
        parse_address(self.address)


@dataclass(frozen=True, kw_only=True)
class ApiSettings:
    """For clients of OpenAI's and Deepgram's APIs."""

    address: str | None = None
    """HOST:PORT to listen on; unset, it is off."""
    token_file: Path | None = None
    """Contains the clients' API key, and is created if missing. Required beyond loopback."""
    certificate_file: Path | None = None
    """A PEM certificate chain. It enables TLS."""
    key_file: Path | None = None
    """The certificate's private key, unless `certificate_file` contains it."""
    max_upload_mb: int = 2000
    """A larger upload is refused. An hour of WAV at 48 kHz in stereo is about 700."""
    origins: tuple[str, ...] = ()
    """Websites whose pages may call the APIs. With a token, "*" allows all."""

    @property
    def hosts(self) -> tuple[str, ...] | None:
        """None allows any Host header: a website that rebinds its name still lacks the token."""
        return None if self.token_file else ()

    def __post_init__(self) -> None:
        address = parse_address(self.address)
        _check_origins(origin for origin in self.origins if origin != ANY_ORIGIN)
        if ANY_ORIGIN in self.origins and not self.token_file:
            raise ValueError(f'origins: "{ANY_ORIGIN}" admits every website, so needs token_file')
        if self.max_upload_mb < 1:
            raise ValueError(f"max_upload_mb must be at least 1, not {self.max_upload_mb}")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file requires certificate_file")
        if address and not (self.token_file or address.is_loopback):
            raise ValueError(
                "address is beyond loopback, which needs a token; give --api-token-file or "
                "token_file, and kiku creates the file"
            )


@dataclass(frozen=True, kw_only=True)
class WebSettings:
    """The live captions page."""

    address: str | None = None
    """HOST:PORT to listen on; unset, it is off."""
    token_file: Path | None = None
    """Contains the page's token, and is created if missing. Required beyond loopback."""
    hosts: tuple[str, ...] = ()
    """Allowed Host header values, in addition to localhost and this machine's hostnames."""
    certificate_file: Path | None = None
    """A PEM certificate chain. It enables HTTPS, which a remote browser's microphone needs."""
    key_file: Path | None = None
    """The certificate's private key, unless `certificate_file` contains it."""

    def __post_init__(self) -> None:
        address = parse_address(self.address)
        for host in self.hosts:
            if not re.fullmatch(_HOST_NAME, host, re.IGNORECASE):
                raise ValueError(f"hosts: {host!r} is not a hostname, as in captions.example.org")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file requires certificate_file")
        if address and not self.token_file and (self.hosts or not address.is_loopback):
            raise ValueError(
                f"{'hosts opens the page' if address.is_loopback else 'address is'} beyond "
                "loopback, which needs a token; give --web-token-file or token_file, "
                "and kiku creates the file"
            )
