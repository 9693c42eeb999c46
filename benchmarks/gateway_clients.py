"""A client for each of the daemon's protocols. Each sends 16-bit PCM and returns the text."""

import asyncio
import base64
import contextlib
import io
import json
import socket
import time
import uuid
import wave
from collections.abc import AsyncIterator, Awaitable, Iterator
from typing import Any, NamedTuple

import aiohttp
from websockets.asyncio.client import connect
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient

from benchmarks.daemon_process import NO_LOAD_SHEDDING, RunningDaemon, run_daemon
from kiku.clients import EndEvent, FinalEvent
from kiku.daemon.gateways.audiosocket import wire
from kiku.dsp.resampling import SAMPLE_RATE


class Target(NamedTuple):
    daemon: RunningDaemon
    ports: dict[str, int]


class Pace(NamedTuple):
    message_s: float
    is_live: bool


Messages = AsyncIterator[bytes]
PACES = {"file": Pace(0.25, False), "live": Pace(0.1, True), "live-20ms": Pace(0.02, True)}


@contextlib.contextmanager
def serve_gateways(profile: str) -> Iterator[Target]:
    """Run a daemon with every gateway on a free loopback port."""
    with contextlib.ExitStack() as sockets:
        ports = {
            name: sockets.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for name in ("wyoming", "vosk", "web", "audiosocket", "api")
        }
    lines = [f'{name}.address = "127.0.0.1:{port}"' for name, port in ports.items()]
    with run_daemon(profile, "\n".join([*lines, NO_LOAD_SHEDDING])) as daemon:
        yield Target(daemon, ports)


async def generate_messages(audio: bytes, pace: Pace) -> Messages:
    size, start_time = 2 * round(pace.message_s * SAMPLE_RATE), time.monotonic()
    for count, start in enumerate(range(0, len(audio), size), 1):
        if pace.is_live:
            await asyncio.sleep(start_time + count * pace.message_s - time.monotonic())
        yield audio[start : start + size]


async def collect_published_text(target: Target, stream: str, sending: Awaitable[None]) -> str:
    async with contextlib.aclosing(target.daemon.client.listen(stream)) as events:

        async def receive_finals() -> str:
            finals = []
            while not isinstance(event := await anext(events), EndEvent):
                if isinstance(event, FinalEvent):
                    finals.append(event.text)
            return " ".join(finals)

        receiving = asyncio.create_task(receive_finals())
        await sending
        return await receiving


async def transcribe_via_zeromq(target: Target, audio: Messages, **options: Any) -> str:
    name = uuid.uuid4().hex

    async def send_audio() -> None:
        async with await target.daemon.client.open_stream(name, **options) as sender:
            async for message in audio:
                await sender.write(message)

    return await collect_published_text(target, name, send_audio())


async def transcribe_zeromq_file(target: Target, audio: Messages) -> str:
    return await transcribe_via_zeromq(target, audio, live=False, partials=False)


async def transcribe_via_wyoming(target: Target, audio: Messages) -> str:
    async with AsyncTcpClient("127.0.0.1", target.ports["wyoming"]) as client:
        await client.write_event(AudioStart(SAMPLE_RATE, 2, 1).event())
        async for message in audio:
            await client.write_event(AudioChunk(SAMPLE_RATE, 2, 1, message).event())
        await client.write_event(AudioStop().event())
        while event := await client.read_event():
            if event.type == "transcript":
                return str(event.data["text"])
    raise SystemExit("Wyoming closed the connection without a transcript event")


async def transcribe_via_vosk(target: Target, audio: Messages) -> str:
    async with connect(f"ws://127.0.0.1:{target.ports['vosk']}", proxy=None) as vosk:
        await vosk.send(json.dumps({"config": {"sample_rate": SAMPLE_RATE}}))
        replies = []
        async for message in audio:
            await vosk.send(message)
            replies.append(await vosk.recv())
        await vosk.send('{"eof" : 1}')
        replies.append(await vosk.recv())
    return " ".join(json.loads(reply).get("text", "") for reply in replies)


async def transcribe_via_page(target: Target, audio: Messages) -> str:
    """Use the web page's two sockets directly, since a browser's capture would alter the audio."""
    address = f"ws://127.0.0.1:{target.ports['web']}"
    async with (
        connect(f"{address}/events", proxy=None, max_queue=None) as page,
        connect(f"{address}/microphone", proxy=None, ping_interval=None) as microphone,
    ):
        await page.send("{}")
        await page.recv()
        await microphone.send(json.dumps({"rate": SAMPLE_RATE}))
        async for message in audio:
            await microphone.send(message)
        await microphone.send('{"type": "stop"}')
        await microphone.wait_closed()
        events = []
        while not any(event["type"] == "end" for event in events):
            events += json.loads(await page.recv())["events"]
    words = (word for event in events if event["type"] == "final" for word in event["words"])
    return " ".join(word["word"] for word in words if not word["filler"])


async def transcribe_via_audiosocket(target: Target, audio: Messages) -> str:
    call = uuid.uuid4()
    (kind,) = (kind for kind, raw in wire.AUDIO.items() if raw.rate == SAMPLE_RATE)

    async def send_audio() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", target.ports["audiosocket"])
        with contextlib.closing(writer):
            writer.write(wire.Packet(wire.CALL_ID, call.bytes).encode_bytes())
            async for message in audio:
                writer.write(wire.Packet(kind, message).encode_bytes())
                await writer.drain()
            writer.write(wire.Packet(wire.HANG_UP).encode_bytes())
            await reader.read()

    return await collect_published_text(target, str(call), send_audio())


async def transcribe_via_deepgram_socket(target: Target, audio: Messages) -> str:
    query = f"encoding=linear16&sample_rate={SAMPLE_RATE}&interim_results=true&punctuate=true"
    address = f"ws://127.0.0.1:{target.ports['api']}/v1/listen?{query}"
    async with connect(address, proxy=None, max_queue=None, ping_interval=None) as deepgram:
        async for message in audio:
            await deepgram.send(message)
        await deepgram.send('{"type": "CloseStream"}')
        replies = [json.loads(reply) async for reply in deepgram]
    finals = (reply["channel"] for reply in replies if reply.get("is_final"))
    return " ".join(final["alternatives"][0]["transcript"] for final in finals)


async def transcribe_via_openai_socket(target: Target, audio: Messages) -> str:
    """Send 16 kHz, since resampling to OpenAI's default of 24 kHz would alter the audio."""
    input_config = {
        "format": {"type": "audio/pcm", "rate": SAMPLE_RATE},
        "transcription": {"model": "gpt-live-transcribe"},
        "turn_detection": {"type": "server_vad"},
    }
    address = f"ws://127.0.0.1:{target.ports['api']}/v1/realtime"
    async with connect(address, proxy=None, max_queue=None, ping_interval=None) as openai:

        async def send_event(kind: str, **fields: object) -> None:
            await openai.send(json.dumps({"type": kind, **fields}))

        await send_event("session.update", session={"audio": {"input": input_config}})
        async for message in audio:
            await send_event("input_audio_buffer.append", audio=base64.b64encode(message).decode())
        await send_event("input_audio_buffer.commit")
        await send_event("input_audio_buffer.clear")  # Its reply follows all transcripts.
        texts = []
        while (event := json.loads(await openai.recv()))["type"] != "input_audio_buffer.cleared":
            texts.append(event.get("transcript", ""))
    return " ".join(texts)


async def transcribe_via_openai_post(target: Target, audio: Messages) -> str:
    form = aiohttp.FormData({"model": "whisper-1", "response_format": "verbose_json"})
    form.add_field("file", await encode_wav(audio), filename="audio.wav")
    return str((await post_request(target, "/v1/audio/transcriptions", form))["text"])


async def transcribe_via_deepgram_post(target: Target, audio: Messages) -> str:
    reply = await post_request(target, "/v1/listen?smart_format=true", await encode_wav(audio))
    return str(reply["results"]["channels"][0]["alternatives"][0]["transcript"])


async def post_request(target: Target, path: str, body: object) -> Any:
    address = f"http://127.0.0.1:{target.ports['api']}{path}"
    no_timeout = aiohttp.ClientTimeout()
    async with aiohttp.request("POST", address, data=body, timeout=no_timeout) as response:
        response.raise_for_status()
        return await response.json()


async def encode_wav(audio: Messages) -> io.BytesIO:
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, SAMPLE_RATE, 0, "NONE", ""))
        async for message in audio:
            writer.writeframes(message)
    file.seek(0)
    return file
