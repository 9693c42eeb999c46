"""Enrollment samples of spoken commands, split into a fitting set and a test set."""

from collections import defaultdict

import numpy as np

from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE, Samples
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.corpus import CORPORA, Clip, read_set

Takes = dict[str, list[Samples]]
"""Each phrase's samples, in recording order."""

FITTING_SPEAKER = "george"
_KEYWORD_STRIDE = 3
_AN4_SPEAKER_COUNT = 20
_SPHINX_HOP = SAMPLE_RATE // 100


def _group_by_phrase(clips: list[Clip]) -> Takes:
    takes = defaultdict(list)
    for clip in clips:
        takes[clip.text].append(clip.samples)
    return dict(takes)


def read_digit_speakers() -> dict[str, Takes]:
    speakers = defaultdict(list)
    for clip in read_set("digits"):
        speakers[clip.id.split("-")[0]].append(clip)
    return {speaker: _group_by_phrase(clips) for speaker, clips in speakers.items()}


def read_keywords(*, fitting: bool) -> Takes:
    """Return every third clip if `fitting` is set, and otherwise the rest."""
    clips = enumerate(read_set("keywords"))
    return _group_by_phrase([clip for n, clip in clips if (n % _KEYWORD_STRIDE == 0) == fitting])


def splice_pairs(digits: Takes, count: int) -> Takes:
    """Return `count` two-digit phrases, most of which share a digit.

    Take n joins the digits' takes n.
    """
    names = list(digits)
    pairs = [(a, b) for a in names for b in names if a != b][:count]
    return {
        f"{a} {b}": [np.concatenate(two) for two in zip(digits[a], digits[b], strict=True)]
        for a, b in pairs
    }


def read_an4_speakers() -> list[Takes]:
    """Return each speaker's letters and numbers, segmented from `an4-train` by PocketSphinx."""
    import pocketsphinx

    aligner = pocketsphinx.Decoder(loglevel="FATAL", lm=None, bestpath=False)
    speakers = defaultdict(list)
    for utterance in read_data_directory(CORPORA / "an4-train"):
        if all(map(aligner.lookup_word, utterance.text.split())):
            speakers[utterance.id.split("-")[1]].append(utterance)
    result = []
    for utterances in list(speakers.values())[:_AN4_SPEAKER_COUNT]:
        takes = defaultdict(list)
        for utterance in utterances:
            samples = read_audio(utterance.path)
            aligner.set_align_text(utterance.text)
            aligner.start_utt()
            pcm = (np.clip(samples, -1, 1) * 32767).astype("<i2")
            aligner.process_raw(pcm.tobytes(), full_utt=True)
            aligner.end_utt()
            for word in aligner.seg() or ():
                if word.word[0].isalpha():
                    span = slice(word.start_frame * _SPHINX_HOP, (word.end_frame + 2) * _SPHINX_HOP)
                    takes[word.word.split("(")[0]].append(samples[span])
        result.append(dict(takes))
    return result


def pad_and_add_noise(
    samples: Samples, noise: Samples, snr_db: float, rng: np.random.Generator
) -> Samples:
    """Add `noise` at `snr_db`, also during a pre-roll and post-roll as long as the endpointer's."""
    padded = np.pad(samples, (round(0.36 * SAMPLE_RATE), round(0.3 * SAMPLE_RATE)))
    return padded + draw_noise(samples, len(padded), noise, snr_db, rng)


def draw_noise(
    speech: Samples, length: int, noise: Samples, snr_db: float, rng: np.random.Generator
) -> Samples:
    excerpt = np.resize(np.roll(noise, rng.integers(len(noise))), length)
    return np.asarray(excerpt * speech.std() / excerpt.std() * 10 ** (-snr_db / 20), np.float32)


def simulate_microphone(samples: Samples, rng: np.random.Generator) -> Samples:
    """Apply a smooth random frequency response, with a deviation of about 4 dB."""
    mels = np.log1p(np.fft.rfftfreq(len(samples), 1 / SAMPLE_RATE) / 700) / np.log1p(4000 / 700)
    gain_db = rng.normal(0, (4, 3, 2, 1.5)) @ np.cos(np.pi * np.outer((1, 2, 3, 4), mels))
    spectrum = np.fft.rfft(samples) * 10 ** (gain_db / 20)
    return np.fft.irfft(spectrum, len(samples)).astype(np.float32)
