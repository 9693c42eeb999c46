"""Whether each gateway returns the library's words, and its CPU time beside ZeroMQ's.

The clients of one group send the same audio concurrently, each to a separate daemon, so that all
run under the same machine load. They rotate among the daemons from one recording to the next.
The default pace sends the most messages, which maximizes a gateway's overhead.
"""

import argparse
import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import gateway_clients as clients
from benchmarks.daemon_process import print_table
from benchmarks.gateway_clients import (
    PACES,
    Messages,
    Pace,
    Target,
    generate_messages,
    serve_gateways,
)
from kiku.daemon.gateways.vosk.normalization import normalize_words
from kiku.decoder import Recognizer
from kiku.decoder.options import PROFILES
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.fitting.corpus import read_set
from kiku.training.scoring import _bootstrap_quotient

SETS = ("read", "everyday", "accent")
STAGGER_S = 1.0

GatewayClient = Callable[[Target, Messages], Awaitable[str]]
# Two cores keep four of these streams in real time.
GROUPS: dict[str, dict[str, GatewayClient]] = {
    "local": {
        "ZeroMQ": clients.transcribe_via_zeromq,
        "Wyoming": clients.transcribe_via_wyoming,
        "Vosk": clients.transcribe_via_vosk,
        "Page": clients.transcribe_via_page,
    },
    "calls": {
        "ZeroMQ": clients.transcribe_via_zeromq,
        "AudioSocket": clients.transcribe_via_audiosocket,
        "Deepgram socket": clients.transcribe_via_deepgram_socket,
        "OpenAI socket": clients.transcribe_via_openai_socket,
    },
    "uploads": {  # These compute no partials, so the baseline must not either.
        "ZeroMQ": clients.transcribe_zeromq_file,
        "Deepgram POST": clients.transcribe_via_deepgram_post,
        "OpenAI POST": clients.transcribe_via_openai_post,
    },
}


class Outcome(NamedTuple):
    text: str
    cpu_s: float


async def measure_client(
    client: GatewayClient, target: Target, audio: bytes, pace: Pace
) -> Outcome:
    # Without jitter, the same clients would always contend for a core, and seem to cost more.
    await asyncio.sleep(random.uniform(0, STAGGER_S))
    before_s = target.daemon.cpu_s
    text = await client(target, generate_messages(audio, pace))
    return Outcome(text, target.daemon.cpu_s - before_s)


async def compare_clients(
    group_clients: dict[str, GatewayClient],
    targets: Sequence[Target],
    recordings: Sequence[bytes],
    pace: Pace,
) -> dict[str, list[Outcome]]:
    outcomes: dict[str, list[Outcome]] = {client: [] for client in group_clients}
    for recording_index, audio in enumerate(recordings):
        tasks = (
            measure_client(
                client, targets[(recording_index + client_index) % len(targets)], audio, pace
            )
            for client_index, client in enumerate(group_clients.values())
        )
        for client, outcome in zip(group_clients, await asyncio.gather(*tasks), strict=True):
            outcomes[client].append(outcome)
    return outcomes


def make_recordings(count: int) -> list[bytes]:
    """Return 16-bit PCM with several speakers each, with 1 s of silence after each clip."""
    clips = zip(*(read_set(name, stride=3)[:count] for name in SETS), strict=True)
    joined = (np.concatenate([np.pad(c.samples, (0, SAMPLE_RATE)) for c in row]) for row in clips)
    return [(32768 * each).round().clip(-32768, 32767).astype("<i2").tobytes() for each in joined]


def transcribe_recordings(
    recognizer: Recognizer, recordings: Sequence[bytes], *, is_live: bool
) -> list[str]:
    """Return the library's text of each recording, from the online path if `is_live`."""
    results = (recognizer.transcribe(np.frombuffer(x, "<i2"), partials=is_live) for x in recordings)
    return [" ".join(each.text for each in hypotheses if each.final) for hypotheses in results]


def format_row(
    client: str, outcomes: dict[str, list[Outcome]], expected: Sequence[str], audio_s: float
) -> list[str]:
    gateway_us, zeromq = (
        [round(1e6 * each.cpu_s) for each in outcomes[w]] for w in (client, "ZeroMQ")
    )
    low, high = _bootstrap_quotient(gateway_us, zeromq, seed=0)
    same_count = sum(
        outcome.text.split() == (normalize_words(text) if client == "Vosk" else text.split())
        for outcome, text in zip(outcomes[client], expected, strict=True)
    )
    ratio = (
        "1" if client == "ZeroMQ" else f"{sum(gateway_us) / sum(zeromq):.3f} ({low:.3f}–{high:.3f})"
    )
    return [
        client,
        f"{same_count} of {len(expected)}",
        f"{sum(gateway_us) / 1e6 / audio_s:.3f}",
        ratio,
    ]


async def report_gateways(
    profile: str, recording_count: int, groups: Sequence[str], paces: Sequence[str]
) -> None:
    recordings = make_recordings(recording_count)
    audio_s = sum(map(len, recordings)) / 2 / SAMPLE_RATE
    recognizer, rows = Recognizer(profile), []
    with contextlib.ExitStack() as stack:
        daemon_count = max(len(GROUPS[group]) for group in groups)
        daemons = [stack.enter_context(serve_gateways(profile)) for _ in range(daemon_count)]
        for group in groups:
            group_clients, warm_up_audio = GROUPS[group], recordings[0][: 2 * SAMPLE_RATE]
            expected = transcribe_recordings(recognizer, recordings, is_live=group != "uploads")
            targets = daemons[: len(group_clients)]
            await compare_clients(
                group_clients, targets, [warm_up_audio] * len(group_clients), PACES["file"]
            )  # to warm up
            for pace in ["file"] if group == "uploads" else paces:
                outcomes = await compare_clients(group_clients, targets, recordings, PACES[pace])
                rows += [
                    [pace, *format_row(client, outcomes, expected, audio_s)]
                    for client in group_clients
                ]
    word_count = len(" ".join(expected).split())
    print_table(
        f"Gateways, {profile}: {audio_s:.0f} s of audio, {word_count} words",
        ["Pace", "Protocol", "Same words", "CPU s per s", "Over ZeroMQ (95 %)"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", choices=PROFILES, default="fast")
    parser.add_argument("--recordings", type=int, choices=range(1, 17), default=3, metavar="1-16")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--paces", nargs="+", choices=PACES, default=["live-20ms"])
    arguments = parser.parse_args()
    asyncio.run(
        report_gateways(arguments.profile, arguments.recordings, arguments.groups, arguments.paces)
    )


if __name__ == "__main__":
    main()
