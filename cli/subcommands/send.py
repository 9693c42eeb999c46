"""`kiku send`: streams a file or a pipe to the daemon."""

import contextlib
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from kiku.cli.support import options, remote
from kiku.cli.support.recording_search import STDIN, make_stream_names
from kiku.cli.support.terminal import escape_unprintable, print_notice
from kiku.clients import Client, Sender
from kiku.decoder.custom.words.entries import format_entry, parse_words
from kiku.decoder.text.files import read_text
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples

_REALTIME_CHUNK_SAMPLES = SAMPLE_RATE * 80 // 1000


def send_audio(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="An audio or video file; - for stdin.")
    ],
    stream: Annotated[
        str | None,
        typer.Option("--stream", metavar="NAME", help="Default: the file's stem, or stdin."),
    ] = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Send in real time.")] = False,
    split_channels: options.SplitChannels = False,
    track: options.Track = None,
    alternatives: options.Alternatives = 0,
    no_partials: Annotated[
        bool, typer.Option("--no-partials", help="Request only finals, which uses less CPU.")
    ] = False,
    language: options.Language = None,
    words: options.Words = None,
    grammar: options.Grammar = None,
    endpoint_silence: options.EndpointSilence = None,
    speakers: options.Speakers = None,
    expect: options.Expect = None,
    redact: options.Redact = None,
    no_store: Annotated[
        bool, typer.Option("--no-store", help="Keep the text out of the journal, replay and NATS.")
    ] = False,
    tags: options.Tags = None,
    raw: options.Raw = False,
    rate: options.Rate = None,
    channels: options.Channels = None,
    encoding: options.Encoding = None,
    connect: remote.Connect = None,
    key: remote.Key = None,
    server_key: remote.ServerKey = None,
) -> None:
    """Send audio to the daemon. Exits once its last final is published.

    With --expect, it prints each value, even under redaction.
    """
    client = Client(connect, key_file=key, server_key=server_key)
    raw_format = options.parse_raw_format(raw, rate, channels, encoding)
    name = make_stream_names([file])[0] if stream is None else stream
    words_text, grammar_text = _read_words_and_grammar(words, grammar)
    with contextlib.ExitStack() as stack:
        source = sys.stdin.buffer if file == STDIN else file
        audio = stack.enter_context(open_audio(source, raw_format, print_notice, track=track))
        if split_channels:
            names = [f"{name}-{channel_index + 1}" for channel_index in range(audio.channels)]
            blocks = audio.read_channel_blocks()
        else:
            names, blocks = [name], (block[None] for block in audio.read_blocks())
        is_pipe = file == STDIN or not Path(file).is_file()
        pool = stack.enter_context(ThreadPoolExecutor(len(names)))  # It exits after the senders.
        senders = [
            stack.enter_context(
                client.open_stream(
                    stream_name,
                    encoding="f32le",
                    live=True if realtime else None if is_pipe else False,
                    endpoint_silence_s=endpoint_silence,
                    alternatives=alternatives or None,
                    words=words_text,
                    grammar=grammar_text,
                    language=language,
                    partials=not no_partials,
                    speakers=speakers,
                    expect=expect,
                    redact=redact or (),
                    store=not no_store,
                    tags=tags or (),
                )
            )
            for stream_name in names
        ]
        printers = [
            pool.submit(_print_values, sender, is_labelled=split_channels)
            for sender in (senders if expect else ())
        ]
        for block in _throttle_to_realtime(blocks) if realtime else blocks:
            for sender, samples in zip(senders, block, strict=True):
                sender.write(samples)
    for printer in printers:
        printer.result()


def _print_values(sender: Sender, *, is_labelled: bool) -> None:
    for final in sender.receive_finals():
        if final.value is not None:
            line = f"{final.stream}: {final.value}" if is_labelled else final.value
            print(f"{escape_unprintable(line)}\n", end="", flush=True)  # one write for a thread


def _read_words_and_grammar(
    words: Path | None, grammar: Path | None
) -> tuple[list[str] | None, str | None]:
    """Read and validate both files here, since the daemon's errors cannot name the file."""
    lines = list(map(format_entry, parse_words(read_text(words), str(words)))) if words else None
    if grammar is None:
        return lines, None
    from kiku.decoder.custom.grammar.parsing import parse_grammar

    parse_grammar(text := read_text(grammar), str(grammar))
    return lines, text


def _throttle_to_realtime(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """Yield 80 ms chunks, each at the time when a microphone would have delivered it."""
    send_time = time.monotonic()
    for block in blocks:
        for start in range(0, block.shape[1], _REALTIME_CHUNK_SAMPLES):
            chunk = block[:, start : start + _REALTIME_CHUNK_SAMPLES]
            send_time += chunk.shape[1] / SAMPLE_RATE
            time.sleep(max(send_time - time.monotonic(), 0))
            yield chunk
