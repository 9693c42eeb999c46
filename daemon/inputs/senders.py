"""The daemon's side of a ZeroMQ stream: credit-based flow control and heartbeats."""

from collections.abc import Callable

from kiku.clients.limits import HEARTBEAT_INTERVAL_S
from kiku.clients.messages import EndEvent, Event, FinalEvent, WarningEvent
from kiku.clients.requests import Credit, Opened, Response
from kiku.daemon.errors import RequestError
from kiku.daemon.streams.stream import ServedStream
from kiku.dsp.errors import AudioError


class RemoteSender:
    """`send_reply` sends to its connection, and returns False if that has closed."""

    def __init__(
        self,
        stream: ServedStream,
        bytes_per_second: int,
        send_reply: Callable[[Response], bool],
        on_end: Callable[[], object],
    ) -> None:
        self.stream = stream
        self.missed_heartbeat_count = 0
        self._bytes_per_second = bytes_per_second
        self._send_reply = send_reply
        self._on_end = on_end
        self._received_bytes = 0
        self._credit = self._compute_credit()
        stream.on_event, stream.on_progress = self._forward_event, self._update_credit
        send_reply(
            Opened(
                stream_id=stream.stream_id,
                credit=self._credit,
            )
        )

    def write_audio(self, data: bytes) -> None:
        if not self.stream.is_open:  # The audio was in flight when the stream ended.
            return
        self._received_bytes += len(data)
        if self._received_bytes > self._credit:
            message = "audio was sent beyond the credit, and the rest is dropped; wait for credit"
            self.stream.publish_warning("audio_dropped", message)
            self.stream.close("error")
            raise RequestError("over_credit", message)
        try:
            self.stream.write_bytes(data)
        except AudioError as error:
            raise RequestError("bad_audio", str(error)) from None

    def run_heartbeat(self, timeout_s: float) -> None:
        """Counts heartbeats, not time, so that a stall of the daemon times out no sender."""
        self.missed_heartbeat_count += 1
        if (
            not self._send_credit()
            or self.missed_heartbeat_count * HEARTBEAT_INTERVAL_S > timeout_s
        ):
            self.stream.close("sender_lost")

    def _compute_credit(self) -> int:
        return self._received_bytes + int(
            self.stream.audio.free_capacity_s * self._bytes_per_second
        )

    def _send_credit(self) -> bool:
        self._credit = max(self._credit, self._compute_credit())
        return self._send_reply(Credit(credit=self._credit))

    def _update_credit(self) -> None:
        gain_s = (self._compute_credit() - self._credit) / self._bytes_per_second
        if gain_s >= self.stream.audio.max_queued_s / 4:
            self._send_credit()

    def _forward_event(self, event: Event) -> None:
        # A `value` may follow the `configure` request that cleared `expect`.
        if isinstance(event, WarningEvent | EndEvent) or (
            isinstance(event, FinalEvent)
            and (event.value is not None or self.stream.customization.expect)
        ):
            self._send_reply(event)
        if isinstance(event, EndEvent):
            self._on_end()
