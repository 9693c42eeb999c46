"""Prompts for takes (enrollment recordings) of a phrase, and records them from the microphone."""

import asyncio
from collections.abc import Iterator

import numpy as np

from kiku.cli.support.options import DEFAULT_MICROPHONE
from kiku.cli.support.terminal import print_notice
from kiku.daemon.inputs.microphone import Microphone
from kiku.decoder.options import FIXED_ENDPOINT_S, StreamOptions
from kiku.decoder.pipeline.audio_buffer import POST_ROLL, AudioBuffer, count_frames
from kiku.decoder.pipeline.voice_activity import VoiceActivityTracker
from kiku.dsp.energy_vad import EnergyVad
from kiku.dsp.errors import AudioError
from kiku.dsp.filter_bank import FRAME_SAMPLES
from kiku.dsp.resampling import SAMPLE_RATE, Samples

SPEECH_TIMEOUT_S = 30.0
_NOISE_ESTIMATION_S = 0.6  # recorded before the first prompt, to fit the VAD's noise model
_MIN_TAKE_S = 0.12  # shorter sounds are transients, such as key clicks
_MAX_CLIPPED_FRACTION = 0.01


class TakeSegmenter:
    """Splits audio into utterances, with pre-roll and post-roll, by the energy VAD alone."""

    def __init__(self) -> None:
        self._buffer = AudioBuffer(EnergyVad())
        self._vad = VoiceActivityTracker(self._buffer)

    def add_samples(self, samples: Samples) -> Iterator[Samples]:
        """Yield each take whose endpoint is in `samples`."""
        vad = self._vad
        self._buffer.add_samples(samples, vad.first_needed)
        while vad.position < self._buffer.end:
            vad.advance_frame()
            if vad.start is None:
                continue
            if vad.position - vad.start >= count_frames(StreamOptions.longest_utterance_s):
                raise AudioError(
                    "the audio has no pause; reduce the background noise, and pause after each take"
                )
            if vad.position - vad.speech_end >= count_frames(FIXED_ENDPOINT_S):
                take = self._buffer.get_samples(vad.start, end := vad.speech_end + POST_ROLL).copy()
                vad.close_utterance(end)
                if vad.speech_end - vad.onset >= count_frames(_MIN_TAKE_S):
                    yield take


def record_takes(phrase: str, take_count: int, device: str | None = None) -> list[Samples]:
    """Prompt on stderr, and return `take_count` utterances. Raises `AudioError`."""
    microphone = Microphone(None if device == DEFAULT_MICROPHONE else device)
    microphone.check_device()
    segmenter = TakeSegmenter()
    list(
        segmenter.add_samples(np.zeros(FRAME_SAMPLES, np.float32))
    )  # compiles the VAD before recording
    return asyncio.run(_capture_takes(microphone, segmenter, phrase, take_count))


async def _capture_takes(
    microphone: Microphone, segmenter: TakeSegmenter, phrase: str, take_count: int
) -> list[Samples]:
    blocks: asyncio.Queue[Samples] = asyncio.Queue()
    capture_task = asyncio.create_task(microphone.run_capture(blocks.put_nowait, print_notice))
    takes: list[Samples] = []
    try:
        async with asyncio.timeout(SPEECH_TIMEOUT_S) as timeout:
            sample_count = 0
            while sample_count < _NOISE_ESTIMATION_S * SAMPLE_RATE:
                sample_count += len(block := await blocks.get())
                list(segmenter.add_samples(block))
            while len(takes) < take_count:
                print_notice(f'take {len(takes) + 1} of {take_count}: say "{phrase}", then pause')
                timeout.reschedule(asyncio.get_running_loop().time() + SPEECH_TIMEOUT_S)
                while not (new_takes := list(segmenter.add_samples(await blocks.get()))):
                    pass
                if np.mean(np.abs(new_takes[0]) > 0.99) > _MAX_CLIPPED_FRACTION:
                    print_notice("that take is clipped; move away from the microphone")
                takes += new_takes
    except TimeoutError:
        raise AudioError(
            f"heard no speech for {SPEECH_TIMEOUT_S:.0f} s; test the microphone with `kiku doctor`"
        ) from None
    finally:
        capture_task.cancel()
        await asyncio.wait([capture_task])
    return takes[:take_count]
