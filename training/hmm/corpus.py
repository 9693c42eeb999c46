"""The training audio as memory-mapped features, with an alignment graph for each utterance."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kiku.decoder.custom.atomic_files import add_path_to_errors
from kiku.decoder.models.hmm.alignment_graph import AlignmentGraph
from kiku.decoder.models.hmm.front_end import SpeechMean, classify_frames, compute_features
from kiku.decoder.models.hmm.tying import STATES_PER_PHONE
from kiku.decoder.search.viterbi.mixtures import FEATURE_DIM
from kiku.decoder.search.viterbi.topology import Spelling
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.cepstra import FILTER_COUNT, HOP_SAMPLES, Bands, Features, compute_log_mels
from kiku.dsp.errors import AudioError
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.data_directory import DataError, Utterance
from kiku.training.hmm.options import Reporter
from kiku.training.hmm.parallel import map_on_all_cores
from kiku.training.hmm.workspace import Arrays, Workspace

FRAMES_PER_SECOND = SAMPLE_RATE // HOP_SAMPLES
_SHARD_SIZE = 32
_BLOCK_FRAMES = 3000


class Example(NamedTuple):
    utterance: Utterance
    words: list[str]
    pronunciations: list[list[Spelling]]
    """The pronunciations of each word."""


class Recording(NamedTuple):
    example: Example
    mels: Features


def load_recordings(
    examples: Sequence[Example], workspace: Workspace, reporter: Reporter
) -> tuple[list[Recording], dict[str, str]]:
    """Return the usable recordings, and an error message for each other utterance ID."""
    shards: list[list[Example]] = []
    for example in sorted(examples, key=lambda example: example.utterance.path):
        same_file = shards and shards[-1][-1].utterance.path == example.utterance.path
        if not shards or (len(shards[-1]) >= _SHARD_SIZE and not same_file):
            shards.append([])
        shards[-1].append(example)

    def load_shard(shard_index: int) -> list[Features | str]:
        arrays = workspace.run_step(
            f"audio-{shard_index}", lambda: _read_shard(shards[shard_index], reporter)
        )
        results_by_index = (arrays[str(index)] for index in range(len(shards[shard_index])))
        return [
            each.tobytes().decode() if each.dtype == np.uint8 else each for each in results_by_index
        ]

    recordings, errors = [], {}
    shard_results = map_on_all_cores(load_shard, range(len(shards)), reporter, "Reading audio")
    for shard, results in zip(shards, shard_results, strict=True):
        for example, mels in zip(shard, results, strict=True):
            if isinstance(mels, str):
                errors[example.utterance.id] = mels
            else:
                recordings.append(Recording(example, mels))
    return recordings, errors


def _read_shard(examples: list[Example], reporter: Reporter) -> Arrays:
    read_cached = functools.lru_cache(1)(
        functools.partial(read_audio, on_warning=reporter.log_notice)
    )
    arrays = {}
    for index, example in enumerate(examples):
        utterance = example.utterance
        end = None if utterance.end_s is None else round(utterance.end_s * SAMPLE_RATE)
        try:
            mels = compute_log_mels(
                read_cached(utterance.path)[round(utterance.start_s * SAMPLE_RATE) : end]
            )
            phone_count = sum(
                min(map(len, pronunciations)) for pronunciations in example.pronunciations
            )
            if len(mels) < max(STATES_PER_PHONE * phone_count, 1):
                raise AudioError(f"{len(mels) / FRAMES_PER_SECOND:.2f} s is too short for its text")
            if not classify_frames(mels).speech.any():
                raise AudioError("the audio contains no speech")
            # float16 resolves better than 0.1 dB, and halves the memory of a large corpus.
            arrays[str(index)] = mels.astype(np.float16)
        except AudioError as error:
            arrays[str(index)] = np.frombuffer(str(error).encode(errors="replace"), np.uint8)
    return arrays


@dataclass
class Corpus:
    """The utterances are concatenated, and frame indices are global."""

    recordings: list[Recording]
    workspace: Workspace
    reporter: Reporter
    phone_count: int

    def __post_init__(self) -> None:
        if not self.recordings:
            raise DataError("no utterance is left to train on")
        self.bounds = np.cumsum([0, *(len(each.mels) for each in self.recordings)])
        self.alignment_graphs = [
            AlignmentGraph(each.example.pronunciations) for each in self.recordings
        ]
        total = np.zeros(FILTER_COUNT, np.float32)
        for mels in map(self.get_mels, range(len(self.recordings))):
            total += mels[classify_frames(mels).speech].mean(0)
        self.speech_mean: NDArray[np.float32] = total / np.float32(len(self.recordings))
        self._bands: Bands | None = None
        shape = int(self.bounds[-1]), FEATURE_DIM
        path = self.workspace.directory / "features.f32"
        # Preallocate the file: writing to a sparse mapping on a full disk would kill the process.
        with add_path_to_errors(path), path.open("wb") as file:
            for start in range(0, shape[0], _BLOCK_FRAMES):
                file.write(bytes(4 * FEATURE_DIM * min(_BLOCK_FRAMES, shape[0] - start)))
        self._features = np.asarray(np.memmap(path, np.float32, "r+", shape=shape))

    def get_mels(self, index: int) -> Features:
        return self.recordings[index].mels.astype(np.float32)

    def get_frame_range(self, index: int) -> slice:
        return slice(self.bounds[index], self.bounds[index + 1])

    def get_features(self, bands: Bands) -> Features:
        """Return all frames' features. A call with different `bands` overwrites the array."""

        def write_features(index: int) -> None:
            mels = self.get_mels(index)
            # Normalize as for the first utterance of a stream.
            mean = SpeechMean(self.speech_mean).add_frames(mels[classify_frames(mels).speech]).mean
            self._features[self.get_frame_range(index)] = compute_features(mels, mean, bands)

        if bands != self._bands:
            map_on_all_cores(
                write_features, range(len(self.recordings)), self.reporter, "Computing features"
            )
            self._bands = bands
        return self._features
