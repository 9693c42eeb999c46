"""Separates the reloadable settings from those that require a restart."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from kiku.daemon.config.gateways import ApiSettings, WebSettings
from kiku.daemon.config.settings import Settings


def merge_reloadable(old: Settings, new: Settings) -> Settings:
    """Return `new`, with the values of `old` for the settings that require a restart."""
    allowed_keys = new.tcp.allowed_keys if old.tcp.key_file else ()
    return dataclasses.replace(
        new,
        microphone=old.microphone,
        raw_inputs=old.raw_inputs,
        sockets=dataclasses.replace(old.sockets, loopback_users=new.sockets.loopback_users),
        metrics=old.metrics,
        wyoming=old.wyoming,
        vosk=dataclasses.replace(new.vosk, address=old.vosk.address),
        api=_merge_http(old.api, new.api),
        audiosocket=old.audiosocket,
        web=_merge_http(old.web, new.web),
        nats=old.nats,
        health=dataclasses.replace(new.health, address=old.health.address),
        tcp=dataclasses.replace(old.tcp, allowed_keys=allowed_keys),
        journal=dataclasses.replace(new.journal, path=old.journal.path),
        limits=dataclasses.replace(new.limits, workers=old.limits.workers),
    )


def list_changed_keys(old: Settings, new: Settings) -> tuple[str, ...]:
    """Return the dotted names of the keys that differ, such as "limits.workers"."""
    return tuple(
        ".".join(key)
        for key in _list_leaf_keys(old)
        if functools.reduce(getattr, key, old) != functools.reduce(getattr, key, new)
    )


def _list_leaf_keys(table: Any) -> Iterator[tuple[str, ...]]:
    """Yield each key's path. `vars` would omit the fields that msgspec left at their defaults."""
    for field in dataclasses.fields(table):
        if dataclasses.is_dataclass(value := getattr(table, field.name)):
            yield from ((field.name, *key) for key in _list_leaf_keys(value))
        else:
            yield (field.name,)


def _merge_http[Table: (ApiSettings, WebSettings)](old: Table, new: Table) -> Table:
    """The address and whether TLS is on are fixed. `new` may be valid only for its own address."""
    if new.address == old.address and bool(new.certificate_file) == bool(old.certificate_file):
        return new
    return dataclasses.replace(old, token_file=new.token_file or old.token_file)
