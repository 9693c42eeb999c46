"""POST /v1/audio/transcriptions."""

import asyncio
import contextlib
import itertools
import json

from aiohttp import web

from kiku.clients.messages import FinalEvent
from kiku.clients.spacing import get_space_between, join_words
from kiku.clients.transcripts import split_turns
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.openai import errors, replies
from kiku.daemon.gateways.api.openai.form import Form, read_form
from kiku.daemon.gateways.api.text_formatting import get_words
from kiku.daemon.gateways.api.upload import Upload


class TranscriptionExchange(Upload):
    headerless_advice = "give bare samples a WAV header"

    async def build_response(self) -> None:
        fields = await self.spool_form("file")
        form = await asyncio.to_thread(read_form, fields)
        if form.is_streamed:
            await self._stream_deltas(form)
        else:
            (finals,) = await self.transcribe_channels(form.request)
            self.response = await asyncio.to_thread(
                replies.build_response, form, finals, self.duration_s
            )

    async def close_connection(self, error: RequestError | None) -> None:
        if error and self.response.prepared:
            with contextlib.suppress(ConnectionError):
                await self._send_event({"error": errors.build_error(error)})
        await super().close_connection(error)

    async def _stream_deltas(self, form: Form) -> None:
        """Send a delta for each speaker turn of each final. A delta cannot be retracted."""
        finals: list[FinalEvent] = []
        segment_indices, previous_text = itertools.count(), ""
        async for final in self.stream_finals(form.request):
            finals.append(final)
            for turn in split_turns(get_words(final)):
                text = join_words(turn)
                delta: replies.Fields = {
                    "type": "transcript.text.delta",
                    "delta": get_space_between(previous_text, text, final.language) + text,
                }
                previous_text = text
                if form.has_logprobs:
                    delta["logprobs"] = replies.build_logprobs(turn)
                if form.format == "diarized_json":
                    segment = replies.build_diarized_segment(next(segment_indices), turn)
                    await self._send_event(delta | {"segment_id": segment["id"]})
                    await self._send_event(segment)
                else:
                    await self._send_event(delta)
        done = replies.build_summary(finals, has_logprobs=form.has_logprobs)
        await self._send_event({"type": "transcript.text.done", **done})
        await self.response.write(b"data: [DONE]\n\n")

    async def _send_event(self, event: replies.Fields) -> None:
        if not self.response.prepared:  # Deferred, so that invalid audio still gets a 400.
            headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache"}
            headers["x-request-id"] = self.request_id
            self.response = web.StreamResponse(headers=headers)
            await self.response.prepare(self.request)
        await self.response.write(f"data: {json.dumps(event)}\n\n".encode())
