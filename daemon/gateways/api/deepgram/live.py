"""The WebSocket at /v1/listen."""

import asyncio
import contextlib
import hashlib
from typing import Any, Self

from aiohttp import web

from kiku.clients.messages import (
    EndEvent,
    Event,
    FinalEvent,
    PartialEvent,
    SpeechEndEvent,
    SpeechStartEvent,
)
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.channels import ChannelStreams
from kiku.daemon.gateways.api.deepgram import results
from kiku.daemon.gateways.api.deepgram.live_audio import LiveAudio
from kiku.daemon.gateways.api.deepgram.live_results import LiveResults
from kiku.daemon.gateways.api.deepgram.query import Query, build_custom_words, read_request_query
from kiku.daemon.gateways.api.errors import ParameterError, create_unsupported_error
from kiku.daemon.gateways.api.exchange import ErrorResponse
from kiku.daemon.gateways.api.live_socket import LiveSocket, Message, check_json_length
from kiku.daemon.gateways.json_messages import parse_json_object
from kiku.daemon.gateways.read_ahead import ReadAheadQueue
from kiku.daemon.streams.manager import StreamManager

_SCHEMA_MESSAGE = (
    "text is JSON whose type is KeepAlive, Finalize, CloseStream or Configure; audio is binary"
)


class LiveExchange(LiveSocket):
    protocols = ("token", "bearer")

    @classmethod
    async def create_exchange(
        cls, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> Self:
        return cls(manager, request, error_response, await read_request_query(request))

    def __init__(
        self,
        manager: StreamManager,
        request: web.Request,
        error_response: ErrorResponse,
        query: Query,
    ) -> None:
        super().__init__(manager, request, error_response)
        self._query = query
        self._results: dict[int, LiveResults] = {}
        self._channels = ChannelStreams(
            manager, self.add_id_tag(query.request), self._handle_event, self._handle_progress
        )

    @property
    def has_stream(self) -> bool:
        return self._channels.has_stream

    async def prepare_upgrade(self) -> None:
        await self._channels.open_streams(
            self._query.channel_count if self._query.is_multichannel else 1
        )
        self.socket.response.headers["dg-request-id"] = self.request_id

    async def handle_messages(self, inbox: ReadAheadQueue) -> None:
        channels = self._channels
        audio, sha256 = LiveAudio(self._query, channels), hashlib.sha256()
        with contextlib.closing(audio):
            # Older clients close with an empty message.
            while (message := await inbox.get_message()) != b"":
                if isinstance(message, bytes):
                    sha256.update(message)
                    await audio.write_message(message)
                elif (command := self._parse_command(message)) is None:
                    continue
                elif command.get("type") == "CloseStream":
                    break
                else:
                    await self._handle_command(command)
            await audio.flush_container()
        await channels.finish_streams()
        if channels.failure:
            raise channels.failure
        summary = results.build_metadata(
            self.request_id,
            self._query,
            sha256.hexdigest(),
            audio.duration_s,
            len(channels.streams),
        )
        self.queue_message({"type": "Metadata", **summary})

    async def finish_streams(self, reason: str) -> None:
        await self._channels.finish_streams(reason)
        for each in self._results.values():
            each.send_deferred_final()

    def build_error_message(self, error: RequestError) -> Message:
        return {"type": "Error", "variant": error.code, "description": str(error)}

    def _parse_command(self, message: str) -> dict[str, Any] | None:
        """Return None, and send an error, if `message` is too long."""
        try:
            check_json_length(len(message))
        except RequestError as error:
            self.queue_message(self.build_error_message(error))
            return None
        return parse_json_object(message) or {}

    async def _handle_command(self, command: dict[str, Any]) -> None:
        match command.get("type"):
            case "KeepAlive":
                for stream in self._channels.streams:
                    stream.keep_alive()
            case "Finalize":
                await self._handle_finalize()
            case "Configure":
                await self._handle_configure(command)
            case _:
                self.queue_message(
                    {"type": "Error", "variant": "SchemaError", "description": _SCHEMA_MESSAGE}
                )

    async def _handle_finalize(self) -> None:
        for index in range(len(self._channels.streams)):
            self._get_channel_results(index).begin_finalize()
        await self._channels.force_finals()
        for index, stream in enumerate(self._channels.streams):
            self._get_channel_results(index).end_finalize(stream.state.decoded_s)

    async def _handle_configure(self, command: dict[str, Any]) -> None:
        terms, features = command.get("keyterms"), command.get("features") or {}
        try:
            if not isinstance(features, dict):
                raise ParameterError("features", "must be an object")
            if enabled_features := [
                name for name, is_on in features.items() if is_on and name != "numerals"
            ]:
                raise create_unsupported_error(f"features.{enabled_features[0]}")
            if terms is not None:
                if not (isinstance(terms, list) and all(isinstance(each, str) for each in terms)):
                    raise ParameterError("keyterms", "must be a list of strings")
                words = await asyncio.to_thread(build_custom_words, terms, self._query.keywords)
                await self._channels.change_words(words)
            if "numerals" in features:
                self._query.formatting.has_numerals = bool(features["numerals"])
        except RequestError as error:
            error_fields = {"code": "CONFIGURE_INTERNAL_ERROR", "description": str(error)}
            self.queue_message(
                {"type": "ConfigureFailure", "request_id": self.request_id, **error_fields}
            )
        else:
            changed = {} if terms is None else {"keyterms": terms}
            self.queue_message(
                {"type": "ConfigureSuccess", "request_id": self.request_id, **changed}
            )

    def _get_channel_results(self, index: int) -> LiveResults:
        if index not in self._results:
            self._results[index] = LiveResults(
                self._query,
                self.request_id,
                lambda: [index, len(self._channels.streams)],
                self.queue_message,
            )
        return self._results[index]

    def _handle_event(self, index: int, event: Event) -> None:
        stream = self._channels.streams[index]
        match event:
            case SpeechStartEvent():
                self._get_channel_results(index).handle_speech_start(event)
            case SpeechEndEvent():
                self._get_channel_results(index).handle_speech_end(event.audio_time)
            case PartialEvent() if stream.state.next_final_s is None:  # Keeps the order.
                self._get_channel_results(index).handle_partial(event)
            case FinalEvent():
                self._get_channel_results(index).handle_final(event)
            case EndEvent() if stream.state.failure:
                self.fail_connection(stream.state.failure)

    def _handle_progress(self, index: int) -> None:
        if (stream := self._channels.streams[index]).state.next_final_s is None:
            self._get_channel_results(index).handle_idle(stream.state.decoded_s)
