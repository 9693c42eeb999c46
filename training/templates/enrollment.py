"""Extracts takes from recordings, adds them to a command directory, and checks their quality."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kiku.decoder.custom.commands.command_set import analyze_takes
from kiku.decoder.custom.commands.features import analyze_speech
from kiku.decoder.custom.commands.matcher import Matcher
from kiku.decoder.custom.commands.rejection import compute_threshold
from kiku.decoder.custom.commands.store import (
    MAX_COMMANDS,
    MAX_TAKES,
    Store,
    Take,
    decode_take,
    edit_store,
    encode_take,
    normalize_name,
    read_store,
)
from kiku.decoder.errors import ModelError
from kiku.decoder.options import FIXED_ENDPOINT_S
from kiku.dsp.audio_reader import open_audio
from kiku.dsp.cepstra import HOP_SAMPLES
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.dsp.track import Warn

MAX_TAKE_S = 5.0
MAX_RECORDING_S = 120.0
_FRAME_S = HOP_SAMPLES / SAMPLE_RATE
_MIN_TAKE_S = 0.08
_MARGIN_FRAMES = 40  # kept on each side, for noise estimation
# Of the strongest take's energy; less is breath noise or background speech.
_MIN_ENERGY_RATIO = 0.05


class EnrollmentResult(NamedTuple):
    name: str
    """As stored, which may differ in case from the given name."""
    added_count: int
    take_count: int


def read_recording(path: Path, warn: Warn) -> Samples:
    blocks, length = [np.zeros(0, np.float32)], 0
    with open_audio(path, on_warning=warn) as audio:
        for block in audio.read_blocks():
            blocks.append(block)
            if (length := length + len(block)) > MAX_RECORDING_S * SAMPLE_RATE:
                raise AudioError(
                    f"{path}: longer than {MAX_RECORDING_S:.0f} s; cut it down to the takes"
                )
    return np.concatenate(blocks)


def extract_takes(samples: Samples, origin: str) -> list[Take]:
    """Return a take for each utterance, splitting at pauses of at least `FIXED_ENDPOINT_S`."""
    takes = []
    for utterance in _split_utterances(samples):
        if (
            not utterance.any()
            or (sound := analyze_speech(decode_take(take := encode_take(utterance)))) is None
        ):
            continue
        duration_s = (sound.bursts[-1].stop - sound.bursts[0].start) * _FRAME_S
        if duration_s > MAX_TAKE_S:
            raise _create_length_error(origin, duration_s)
        if duration_s >= _MIN_TAKE_S:
            takes.append(take)
    if not takes:
        raise AudioError(f"{origin}: no speech stands out from the background; record it again")
    return takes


def _create_length_error(origin: str, duration_s: float) -> AudioError:
    return AudioError(
        f"{origin}: {duration_s:.1f} s of sound without a pause; "
        f"a command can last {MAX_TAKE_S:.0f} s at most"
    )


def _split_utterances(samples: Samples) -> list[Samples]:
    if (sound := analyze_speech(samples, min_energy_fraction=0)) is None:
        return []
    pause = FIXED_ENDPOINT_S / _FRAME_S
    spans = sound.bursts[:1]
    for burst in sound.bursts[1:]:
        if burst.start - spans[-1].stop < pause:
            spans[-1] = range(spans[-1].start, burst.stop)
        else:
            spans.append(burst)
    energies = [sound.power[span].sum() for span in spans]
    middles = [(before.stop + after.start) // 2 for before, after in pairwise(spans)]
    utterances = []
    for span, energy, bounds in zip(
        spans, energies, pairwise([0, *middles, len(samples)]), strict=True
    ):
        if energy >= _MIN_ENERGY_RATIO * max(energies):
            start = max(span.start - _MARGIN_FRAMES, bounds[0])
            stop = min(span.stop + _MARGIN_FRAMES, bounds[1])
            utterances.append(samples[start * HOP_SAMPLES : stop * HOP_SAMPLES])
    return utterances


def add_takes(
    store: Store, name: str, takes: Sequence[Take], *, replace: bool = False
) -> EnrollmentResult:
    """Add `takes` to the command `name`, skipping duplicates."""
    name = normalize_name(name)
    known = store.find_name(name)
    kept = store.commands[known] if known and not replace else ()
    if known is None and len(store.commands) >= MAX_COMMANDS:
        raise ModelError(f"a directory holds at most {MAX_COMMANDS} commands; remove one first")
    combined = tuple(dict.fromkeys((*kept, *takes)))
    if len(combined) > MAX_TAKES:
        raise ModelError(
            f'"{name}" would have {len(combined)} takes, and {MAX_TAKES} is the most; '
            "give fewer, or start again with --replace"
        )
    if known and replace:
        del store.commands[known]
    elif known:
        name = known
    store.commands[name] = combined
    return EnrollmentResult(name, len(combined) - len(kept), len(combined))


def remove_commands(directory: Path, names: Sequence[str]) -> list[str]:
    """Remove all of `names`, or none if one is unknown. Return their stored names."""
    # This raises for a missing directory, which the change below would create.
    read_store(directory)
    with edit_store(directory) as store:
        removed = {}
        for name in names:
            if (known := store.find_name(name)) is None:
                raise ModelError(f'no command "{name}" in {directory}; see `kiku commands list`')
            removed[known] = store.commands[known]
        store.commands = {n: takes for n, takes in store.commands.items() if n not in removed}
    return list(removed)


def find_enrollment_warnings(store: Store, name: str) -> list[str]:
    """Return warnings about takes that may make the command `name` unreliable."""
    sounds = analyze_takes(store)
    matcher = Matcher(sounds, store.settings)
    distances = next(each for each in matcher.templates if each.name == name).held_out_costs
    messages = []
    if not distances:
        messages.append("one take shows nothing of how you vary; add more, five if you can")
    threshold = compute_threshold(distances, strictness=-1)
    if outliers := [
        str(take_number)
        for take_number, distance in enumerate(distances, 1)
        if distance > threshold
    ]:
        which = (
            f"take {outliers[0]} is" if len(outliers) == 1 else f"takes {', '.join(outliers)} are"
        )
        messages.append(f'{which} unlike the others of "{name}"; to start again, use --replace')
    competitors = [matcher.find_nearest(sound, excluded_name=name) for sound in sounds[name]]
    confused_with = [
        competitor.template.name
        for competitor in competitors
        if competitor and competitor.is_accepted
    ]
    if 2 * len(confused_with) > len(competitors):
        competitor_name = max(confused_with, key=confused_with.count)
        messages.append(f'"{name}" sounds like "{competitor_name}", so the two may be confused')
    return messages
