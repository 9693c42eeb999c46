"""The Realtime transcription WebSocket."""

import asyncio
import dataclasses
import math
from typing import Any

from aiohttp import web

from kiku.clients.messages import (
    EndEvent,
    Event,
    FinalEvent,
    PartialEvent,
    SpeechEndEvent,
    SpeechStartEvent,
)
from kiku.clients.requests import Open
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.channels import shift_to_client_time
from kiku.daemon.gateways.api.errors import ParameterError, get_http_status
from kiku.daemon.gateways.api.exchange import ErrorResponse
from kiku.daemon.gateways.api.live_socket import LiveSocket, Message
from kiku.daemon.gateways.api.openai import errors
from kiku.daemon.gateways.api.openai.client_events import (
    BufferEventQueue,
    decode_audio,
    parse_event,
)
from kiku.daemon.gateways.api.openai.turns import TurnTracker, generate_id
from kiku.daemon.gateways.api.parameters import Parameters, pop_privacy_options
from kiku.daemon.gateways.gateway_stream import GatewayStream
from kiku.daemon.gateways.read_ahead import ReadAheadQueue
from kiku.daemon.streams.manager import StreamManager

_MIN_COMMIT_S = 0.0999
_SUPPORTED_EVENTS = "session.update, and input_audio_buffer.append, .commit and .clear"


class RealtimeExchange(LiveSocket):
    protocols = ("realtime",)

    def __init__(
        self, manager: StreamManager, request: web.Request, error_response: ErrorResponse
    ) -> None:
        super().__init__(manager, request, error_response)
        offered = request.headers.get("Sec-WebSocket-Protocol", "")
        is_beta = "OpenAI-Beta" in request.headers or "openai-beta." in offered
        self.request_id = generate_id("sess")
        self._privacy = pop_privacy_options(Parameters(request.query.items()))
        self._turns = TurnTracker(self._send_event, is_beta=is_beta)
        self._gateway_stream = GatewayStream(manager, "openai", self._handle_stream_event)
        self._gateway_stream.request = self._add_privacy(self._turns.session.build_request())
        self._gateway_stream.on_progress = self._handle_progress
        self._raw_format = self._turns.session.raw_format
        self._received_s = 0.0
        self._is_committing = False
        self._is_clearing = False
        self._buffer_events = BufferEventQueue()

    @property
    def has_stream(self) -> bool:
        return self._gateway_stream.has_stream

    async def handle_messages(self, inbox: ReadAheadQueue) -> None:
        prefix = "transcription_" if self._turns.is_beta else ""
        self._send_session(f"{prefix}session.created")
        while True:
            message, event = await inbox.get_message(), {}
            try:
                await self._handle_client_event(event := parse_event(message))
            except RequestError as error:
                if self._gateway_stream.state.failure or get_http_status(error) != 400:
                    raise
                self.queue_message(self.build_error_message(error, event.get("event_id")))
            self._buffer_events.remove_message(message)
            self._update_withholding()

    def peek_message(self, message: str | bytes) -> None:
        self._buffer_events.add_message(message)
        self._update_withholding()

    async def finish_streams(self, reason: str) -> None:
        await self._gateway_stream.finish_stream(reason)

    def build_error_message(self, error: RequestError, event_id: object = None) -> Message:
        cause = event_id if isinstance(event_id, str) and len(event_id) <= 512 else None
        return _build_event("error", error=errors.build_error(error) | {"event_id": cause})

    def _add_privacy(self, request: Open) -> Open:
        return self.add_id_tag(dataclasses.replace(request, **self._privacy))

    async def _handle_client_event(self, event: dict[str, Any]) -> None:
        match event_type := event.get("type"):
            case "input_audio_buffer.append":
                await self._append_audio(event.get("audio"))
            case "input_audio_buffer.commit":
                await self._commit_buffer()
            case "input_audio_buffer.clear":
                await self._clear_buffer()
            case "session.update" | "transcription_session.update":
                await self._update_session(event.get("session"))
                self._turns.is_beta |= event_type != "session.update"
                self._send_session(f"{event_type}d")
            case _:
                raise ParameterError(
                    "type",
                    f"kiku only transcribes: it has {_SUPPORTED_EVENTS}, not {event_type!r:.60}",
                )

    async def _append_audio(self, encoded: object) -> None:
        data = await decode_audio(encoded)
        await self._gateway_stream.write_pcm(data, self._raw_format)
        self._received_s += len(data) / self._raw_format.bytes_per_second

    async def _commit_buffer(self) -> None:
        await self._wait_for_detected_turns()
        if (buffered_s := self._received_s - self._turns.buffer_start_s) < _MIN_COMMIT_S:
            raise RequestError(
                "input_audio_buffer_commit_empty",
                f"buffer too small: it has {1000 * max(buffered_s, 0):.0f} ms of audio, "
                "and a commit needs 100 ms",
            )
        self._turns.commit_item(self._received_s)
        self._update_withholding()
        await self._end_utterance()

    async def _clear_buffer(self) -> None:
        self._is_clearing = True
        self._update_withholding()
        await self._wait_for_detected_turns()
        await self._end_utterance()
        self._gateway_stream.discard_withheld_finals()
        self._turns.clear_item(self._received_s)
        self._is_clearing = False
        self._send_event("input_audio_buffer.cleared")

    async def _update_session(self, fields: object) -> None:
        session = self._turns.session.apply_update(fields)
        request = await asyncio.to_thread(session.build_request)
        await self._gateway_stream.wait_until_idle()  # Earlier audio uses the old settings.
        await self._gateway_stream.apply_request(self._add_privacy(request))
        self._turns.session, self._raw_format = session, session.raw_format
        self._turns.is_detecting = session.turn_detection is not None

    def _update_withholding(self) -> None:
        """Publish no uncommitted words from the moment that a clear of them has arrived."""
        is_withheld = self._is_clearing or self._buffer_events.is_clear_next
        self._gateway_stream.withhold_transcripts(
            self._turns.committed_until_s if is_withheld else math.inf
        )

    async def _wait_for_detected_turns(self) -> None:
        """Wait until turns that end in the received audio are sent, ahead of a commit or clear."""
        if self._turns.is_detecting:
            await self._gateway_stream.wait_until_idle()

    async def _end_utterance(self) -> None:
        was_detecting, self._turns.is_detecting = self._turns.is_detecting, False
        self._is_committing = True
        await self._gateway_stream.force_final()
        if self._gateway_stream.state.failure:  # The text may be truncated.
            raise self._gateway_stream.state.failure
        self._turns.is_detecting, self._is_committing = was_detecting, False
        self._handle_progress()

    def _handle_stream_event(self, event: Event) -> None:
        match event := shift_to_client_time(event, self._gateway_stream.state.offset_s):
            case SpeechStartEvent():
                self._turns.handle_speech_start(event.start)
            case SpeechEndEvent():
                self._turns.handle_speech_end(event.audio_time)
                self._update_withholding()
            case PartialEvent() if self._gateway_stream.state.next_final_s is None:
                self._turns.handle_partial(event)
            case FinalEvent():
                self._turns.handle_final(event)
            case EndEvent() if self._gateway_stream.state.failure:
                self.fail_connection(self._gateway_stream.state.failure)

    def _handle_progress(self) -> None:
        if not self._is_committing:  # Else the item is not fully decoded yet.
            self._turns.complete_items(self._gateway_stream.state.next_final_s)

    def _send_session(self, event_type: str) -> None:
        session_fields = self._turns.session.serialize_fields(
            self.request_id, is_beta=self._turns.is_beta
        )
        self._send_event(event_type, session=session_fields)

    def _send_event(self, event_type: str, /, **fields: object) -> None:
        self.queue_message(_build_event(event_type, **fields))


def _build_event(event_type: str, /, **fields: object) -> Message:
    return {"type": event_type, "event_id": generate_id("event"), **fields}
