"""Card numbers, spliced from `digits` and sent live to a daemon with `--redact pci`.

A leak is five of a card's digits in a row, as figures or words. The search ignores all other words,
and the boundaries between events. It covers the events, the log, and every file of the daemon.
"""

import argparse
import asyncio
import contextlib
import json
import random
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from num2words import num2words

from benchmarks.daemon_process import (
    NO_LOAD_SHEDDING,
    SENTINEL_STREAM,
    RunningDaemon,
    collect_until_sentinel,
    print_table,
    run_daemon,
)
from benchmarks.processes import KIKU_COMMAND
from kiku.clients import Event, FinalEvent, PartialEvent, TranscriptEvent
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import Clip, read_set

LEAK_LENGTH = 5
_DIGIT_WORDS = {
    num2words(digit, lang=language): str(digit)
    for language in ("de", "es", "fr", "en")
    for digit in range(10)
} | {"oh": "0", "o": "0", "won": "1", "to": "2", "too": "2", "for": "4", "ate": "8"}
"""Independent of the product's tables, so that the search does not share their gaps."""
_STYLES = (
    (4, 0.3, 0.7),
    (4, 1.0, 2.0),
    (2, 0.2, 1.2),
    (4, 0.2, 2.0),
    (16, 0.0, 0.0),
    (3, 0.3, 1.6),
)
"""The digits in a group, and the range of the pause after a group, in seconds."""
_SETTINGS = f'journal.path = "journal.db"\nlog.transcripts = true\n{NO_LOAD_SHEDDING}'
_LOGGING_COMMAND = (
    *("sh", "-c", 'KIKU_LOG_LEVEL=debug KIKU_LOG_FORMAT=json exec "$@" 2>"$KIKU_STATE_DIR/log"'),
    *("sh", *KIKU_COMMAND),
)


class Card(NamedTuple):
    digits: str
    samples: Samples


def splice_cards(count: int) -> list[Card]:
    clips: dict[str, list[Clip]] = defaultdict(list)
    for clip in read_set("digits"):
        clips[clip.id.partition("-")[0]].append(clip)
    cards = []
    for index in range(count):
        rng = random.Random(index)
        group_size, *pause_range_s = _STYLES[index % len(_STYLES)]
        chosen = rng.choices(rng.choice(list(clips.values())), k=16)
        parts = []
        for position, clip in enumerate(chosen, 1):
            ends_group = position % group_size == 0 and position < len(chosen)
            pause_s = rng.uniform(*pause_range_s) if ends_group else rng.uniform(0.0, 0.15)
            parts.append(np.pad(clip.samples, (0, round(pause_s * SAMPLE_RATE))))
        samples = np.pad(np.concatenate(parts), SAMPLE_RATE // 2)
        noise = np.random.default_rng(index).normal(0, 1e-4, len(samples))
        digits = "".join(_DIGIT_WORDS[clip.text] for clip in chosen)
        cards.append(Card(digits, (samples + noise).astype(np.float32)))
    return cards


def extract_digits(texts: Iterable[str]) -> str:
    tokens = re.findall(r"\d|[^\W\d]+", " ".join(texts).lower())
    return "".join(token if token.isdigit() else _DIGIT_WORDS.get(token, "") for token in tokens)


def measure_longest_run(card: str, digits: str) -> int:
    """Return the length of the longest substring of `card` that is in `digits`."""
    spans = ((start, end) for end in range(len(card) + 1) for start in range(end + 1))
    return max(end - start for start, end in spans if card[start:end] in digits)


def list_event_views(events: Sequence[Event]) -> Iterator[list[str]]:
    """Yield each sequence of texts that a subscriber could join."""
    transcripts = [event for event in events if isinstance(event, TranscriptEvent)]
    finals = [event for event in events if isinstance(event, FinalEvent)]
    last_partials = {e.utterance: e for e in transcripts if isinstance(e, PartialEvent)}
    for selection in (transcripts, finals, list(last_partials.values())):
        yield [event.text for event in selection]
        yield [event.verbatim for event in selection]
        yield [word.word for event in selection for word in event.words]
    for rank in range(3):
        yield [each.text for final in finals for each in final.alternatives[rank : rank + 1]]
    yield [final.value or "" for final in finals]


def read_stored_texts(directory: Path) -> Mapping[tuple[str, str], list[str]]:
    """Return the texts of the finals in the journal and the log, by file and stream."""
    texts: dict[tuple[str, str], list[str]] = defaultdict(list)
    with contextlib.closing(sqlite3.connect(directory / "journal.db")) as journal:
        for stream, text in journal.execute("SELECT stream, text FROM finals ORDER BY id"):
            texts["journal", stream].append(text)
    for record in map(json.loads, (directory / "log").read_text().splitlines()):
        if "text" in record:
            texts["log", record["stream"]].append(record["text"])
    return texts


def read_raw_runs(directory: Path) -> str:
    """Return the digits of each run of number words and figures in any file's bytes."""
    content = b"\0".join(path.read_bytes() for path in directory.rglob("*") if path.is_file())
    # Times, cursors and IDs have five given digits in a row by chance.
    content = re.sub(rb'"timestamp": "[^"]*"|[0-9a-f]{32}|": [\d.]+', b"\0", content)
    token = rf"(?:\d|\b(?:{'|'.join(_DIGIT_WORDS)})\b)"
    runs = re.findall(rf"(?:{token}[ ,.-]*){{5,}}", content.decode(errors="replace").lower())
    return " ".join(extract_digits([run]) for run in runs)


async def send_cards(
    daemon: RunningDaemon, cards: Sequence[Card], partial_count: int
) -> list[Event]:
    """Send each card as a stream, the first `partial_count` with partials."""
    collecting = asyncio.create_task(collect_until_sentinel(daemon.client.listen()))
    for index, card in enumerate(cards):
        async with await daemon.client.open_stream(
            f"card{index}",
            encoding="f32le",
            live=True,
            partials=index < partial_count,
            alternatives=3,
        ) as sender:
            await sender.write(card.samples)
    await daemon.client.search("redacted")  # This brings the search index up to date.
    await (await daemon.client.open_stream(SENTINEL_STREAM)).close()
    return await collecting


def measure_leaks(cards: Sequence[Card], partial_count: int, redact: str) -> list[object]:
    with run_daemon(
        DEFAULT_PROFILE, f"streams.redact = [{redact}]\n{_SETTINGS}", _LOGGING_COMMAND
    ) as daemon:
        events = asyncio.run(send_cards(daemon, cards, partial_count))
        directory = Path(daemon.runtime_directory)
        stored, raw_runs = read_stored_texts(directory), read_raw_runs(directory)
    longest_runs, file_leak_count = [], 0
    for index, card in enumerate(cards):
        name = f"card{index}"
        views = [
            *list_event_views([event for event in events if event.stream == name]),
            *(stored[file, name] for file in ("journal", "log")),
        ]
        longest_runs.append(max(measure_longest_run(card.digits, extract_digits(v)) for v in views))
        file_leak_count += measure_longest_run(card.digits, raw_runs) >= LEAK_LENGTH
        if longest_runs[-1] >= 3 and redact:
            print(card.digits, [text for text in views[3] if text])
    return [
        redact or "none",
        f"{len(cards)} ({min(partial_count, len(cards))})",
        *(sum(isinstance(event, kind) for event in events) for kind in (PartialEvent, FinalEvent)),
        sum(length >= LEAK_LENGTH for length in longest_runs),
        file_leak_count,
        max(longest_runs),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", type=int, default=100)
    parser.add_argument("--with-partials", type=int, default=100, help="how many have partials")
    parser.add_argument("--controls", type=int, default=2, help="cards sent with no redaction")
    arguments = parser.parse_args()
    cards = splice_cards(arguments.cards)
    rows = [measure_leaks(cards, arguments.with_partials, '"pci"')]
    if arguments.controls:
        rows.append(measure_leaks(cards[: arguments.controls], 0, ""))
    heading = [
        *("Redaction", "Cards (with partials)", "Partials", "Finals"),
        *("Leaked in events, journal or log", "Leaked in raw files", "Longest run"),
    ]
    print_table("Card numbers", heading, rows)


if __name__ == "__main__":
    main()
