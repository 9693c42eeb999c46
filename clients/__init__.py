"""Send audio to a kiku daemon and listen to its transcripts. Loads no model."""

import importlib
from typing import TYPE_CHECKING

from kiku.clients.errors import ClientError
from kiku.clients.messages import (
    Alternative,
    Cursor,
    DtmfEvent,
    EndEvent,
    Event,
    FinalEvent,
    PartialEvent,
    SpeechEndEvent,
    SpeechStartEvent,
    StartEvent,
    TranscriptEvent,
    WarningEvent,
    Word,
)
from kiku.clients.transcripts import format_transcript

if TYPE_CHECKING:
    from kiku.clients.async_client import AsyncClient
    from kiku.clients.requests import Hit, Session
    from kiku.clients.sending import AsyncSender
    from kiku.clients.sync_client import Client, Sender

__all__ = [
    "Alternative",
    "AsyncClient",
    "AsyncSender",
    "Client",
    "ClientError",
    "Cursor",
    "DtmfEvent",
    "EndEvent",
    "Event",
    "FinalEvent",
    "Hit",
    "PartialEvent",
    "Sender",
    "Session",
    "SpeechEndEvent",
    "SpeechStartEvent",
    "StartEvent",
    "TranscriptEvent",
    "WarningEvent",
    "Word",
    "format_transcript",
]
# Imported on first use, so that a program with no sockets starts without asyncio and ZeroMQ.
_MODULE_BY_LAZY_NAME = {
    "AsyncClient": "async_client",
    "AsyncSender": "sending",
    "Client": "sync_client",
    "Hit": "requests",
    "Sender": "sync_client",
    "Session": "requests",
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_BY_LAZY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_LAZY_NAME[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULE_BY_LAZY_NAME]
