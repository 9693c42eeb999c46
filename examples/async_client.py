"""Sends a 16-bit WAV file while it prints partials and finals: async_client.py FILE."""

import asyncio
import sys
import wave
from collections.abc import AsyncIterator

from kiku.clients import AsyncClient, EndEvent, Event, TranscriptEvent


async def send_file(client: AsyncClient, path: str) -> None:
    with wave.open(path) as audio:
        rate, channels = audio.getframerate(), audio.getnchannels()
        async with await client.open_stream("example", rate=rate, channels=channels) as sender:
            while chunk := audio.readframes(4000):
                await sender.write(chunk)


async def print_transcripts(events: AsyncIterator[Event]) -> None:
    async for event in events:
        if isinstance(event, TranscriptEvent):
            print(f"{event.type:7} {event.text}")
        elif isinstance(event, EndEvent):
            return


async def main(path: str) -> None:
    client = AsyncClient()
    await asyncio.gather(print_transcripts(client.listen("example")), send_file(client, path))


asyncio.run(main(sys.argv[1]))
