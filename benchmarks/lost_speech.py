"""Short speech with no text, and non-speech with words or `speech_start`, beside the release."""

import asyncio
import functools
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks import conditions, product
from benchmarks.daemon_process import (
    NO_LOAD_SHEDDING,
    RunningDaemon,
    print_table,
    record_events,
    run_daemon,
    send_recording,
)
from benchmarks.peers import released
from benchmarks.processes import KIKU_COMMAND
from benchmarks.sets import create_parser, truncate_for_trial
from kiku.clients import SpeechStartEvent
from kiku.decoder.options import DEFAULT_PROFILE
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.fitting.corpus import (
    Clip,
    get_language,
    read_held_out_clips,
    read_recordings,
    read_set,
)
from kiku.training.fitting.speech_scenes import split_non_speech

_SPEECH_SETS = (
    *("children", "answers", "keywords", "digits"),
    *(f"languages/{code}" for code in ("de", "es", "fr", "ru")),
)
_OTHER_LANGUAGE_SETS = ("more-languages", "languages/ja", "languages/zh")
_GAP_S = 1.0
_PARTS = ("speech", "sounds", "starts", "languages")
_TRIAL_S = 4


def count_lost_in_stream(clips: Sequence[Clip]) -> int:
    """Return how many clips have no word of a final, when all are sent one after another."""
    parts = [
        np.append(each.samples, conditions.synthesize_background_noise(each.samples, _GAP_S))
        for each in clips
    ]
    ends_s = np.cumsum([len(part) for part in parts]) / SAMPLE_RATE - _GAP_S / 2
    finals = product.decode_finals(DEFAULT_PROFILE, np.concatenate(parts))
    middles_s = [(word.start + word.end) / 2 for final in finals for word in final.words]
    return len(set(range(len(clips))) - set(np.searchsorted(ends_s, middles_s).tolist()))


def count_with_text(has_release: bool, recordings: Sequence[Samples]) -> list[int]:
    systems: list[Callable[[Samples], str]] = [released.transcribe_memoized] * has_release
    kiku_texts = product.map_in_parallel(
        functools.partial(product.transcribe_online, DEFAULT_PROFILE), recordings
    )
    texts = [kiku_texts, *(list(map(system, recordings)) for system in systems)]
    return [sum(bool(text.strip()) for text in each) for each in texts]


async def count_speech_starts(daemon: RunningDaemon, samples: Samples) -> int:
    async with record_events(daemon, "sound", ["speech_start", "partial"]) as events:
        await send_recording(daemon, "sound", samples)
    return sum(isinstance(event, SpeechStartEvent) for event in events)


def report_false_starts(has_release: bool, max_duration_s: float) -> None:
    """Send the first `max_duration_s` of each recording to a daemon, as a stream with partials."""
    commands = {"kiku": KIKU_COMMAND} | ({"Release": released.get_command()} if has_release else {})
    sample_count = round(max_duration_s * SAMPLE_RATE)
    groups = {
        directory: [samples[:sample_count] for samples in read_recordings(directory).values()]
        for directory in ("noise", "music")
    }
    minutes = {name: sum(map(len, sounds)) / SAMPLE_RATE / 60 for name, sounds in groups.items()}
    rows: dict[str, list[object]] = {
        name: [f"`{name}/`", f"{minutes[name]:.1f}"] for name in groups
    }
    heading = ["", "Minutes"]
    for system, command in commands.items():
        heading += [f"{system}, events", "Per minute"]
        with run_daemon(DEFAULT_PROFILE, NO_LOAD_SHEDDING, command) as daemon:
            for name, sounds in groups.items():
                count = sum(asyncio.run(count_speech_starts(daemon, each)) for each in sounds)
                rows[name] += [count, f"{count / minutes[name]:.1f}"]
    print_table("False `speech_start` events", heading, rows.values())


def main() -> None:
    parser = create_parser(__doc__, profiles=())
    parser.add_argument("--every", type=int, default=1, help="use every Nth clip")
    parser.add_argument("--minutes", type=float, default=5.0, help="of each recording, in `starts`")
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--no-release", action="store_true")
    arguments = parser.parse_args()
    has_release, stride = not arguments.no_release, arguments.every
    systems = ["kiku", *["Release"] * has_release]
    if "speech" in arguments.parts:
        rows = []
        for name in _SPEECH_SETS:
            clips = truncate_for_trial(arguments.trial, read_set(name, stride))
            counts = count_with_text(has_release, [clip.samples for clip in clips])
            lost = [len(clips) - count for count in counts]
            rows.append([f"`{name}`", len(clips), *lost, count_lost_in_stream(clips)])
        print_table("Clips with no text", ["", "Clips", *systems, "kiku, in one stream"], rows)
    if "sounds" in arguments.parts:
        sounds = [read_audio(each.path) for each in split_non_speech()[1]]
        sounds = [*sounds, *read_recordings("sounds").values()][
            :: 50 if arguments.trial else stride
        ]
        row = [len(sounds), *count_with_text(has_release, sounds)]
        print_table("Sounds of held-out kinds that get words", ["Clips", *systems], [row])
    if "starts" in arguments.parts:
        report_false_starts(has_release, _TRIAL_S if arguments.trial else 60 * arguments.minutes)
    if "languages" in arguments.parts:
        clips = read_held_out_clips(stride, [*_OTHER_LANGUAGE_SETS, "children"])
        flags: dict[str, list[bool]] = {}
        for clip in truncate_for_trial(arguments.trial, clips):
            finals = product.decode_finals(DEFAULT_PROFILE, clip.samples)
            is_known = get_language(clip) in PARAKEET_LANGUAGES
            key = f"`{clip.set}`, {'known' if is_known else 'unknown'}"
            flags.setdefault(key, []).append(any(final.unknown_language for final in finals))
        rows = [[key, len(values), sum(values)] for key, values in flags.items()]
        print_table("The warning `unknown_language`", ["", "Clips", "Warned"], rows)


if __name__ == "__main__":
    main()
