"""Murakami's comparisons of pause and filler handling, with HMMs as in his report."""

import dataclasses

import numpy as np

from benchmarks.daemon_process import print_table
from benchmarks.filler_splicing import splice_fillers
from benchmarks.hmm_bands import add_noise, synthesize_band_noise
from benchmarks.hmm_models import (
    decode_streams,
    get_hmm_model,
    replace_settings,
    sort_by_speaker,
    train_model,
)
from benchmarks.report import format_wer_with_interval
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.hmm.loading import load_hmm
from kiku.decoder.models.hmm.tying import SILENCE
from kiku.decoder.search.viterbi.lexicon import build_vocabulary_arcs
from kiku.decoder.search.viterbi.topology import build_filler_arcs
from kiku.training.fitting.corpus import read_recordings, read_set

_BEFORE, _BETWEEN, _AFTER = range(3)


def disable_pause_skipping(default_pass: FirstPass) -> FirstPass:
    topology, language_model = default_pass.topology, default_pass.graph.language_model
    bonus = get_hmm_model(default_pass).tuning.word_bonus
    labels, arcs = build_vocabulary_arcs(topology, language_model, default_pass.fillers, bonus)
    arcs += build_filler_arcs(
        default_pass.fillers, topology, 1, len(labels), default_pass.filler_penalty
    )
    arcs = [
        arc._replace(source=junction, target=_BETWEEN)
        for arc in arcs
        for junction in (_BEFORE, _BETWEEN)
    ]
    network = topology.compile_network(arcs, 3, [_BEFORE, _BETWEEN, _AFTER])
    pauses = np.flatnonzero(network.states["unit"] == SILENCE)
    network.exits["junction"][network.states["first_exit"][pauses[_BETWEEN]]] = _AFTER
    return dataclasses.replace(default_pass, graph=default_pass.graph._replace(network=network))


def main() -> None:
    default_pass = load_hmm(train_model("an4"), None, None).first_pass
    clips = sort_by_speaker(read_set("an4-test", 2))
    sets = {
        "As recorded": clips,
        "Fillers spliced in": splice_fillers(clips),
        "White noise, 20 dB": add_noise(clips, synthesize_band_noise(0, np.inf), 20),
        "Low band, 10 dB": add_noise(clips, synthesize_band_noise(0, 1100), 10),
        "Train, 10 dB": add_noise(clips, read_recordings("noise")["train"], 10),
    }
    systems = {
        "the defaults": default_pass,
        "no pause skipping": disable_pause_skipping(default_pass),
        "no pause re-estimation": replace_settings(default_pass, reestimate_pause=False),
        "no filler skipping": replace_settings(default_pass, fillers=[]),
        "fillers at no penalty": replace_settings(default_pass, filler_penalty=0.0),
    }
    rows = [
        [
            name,
            *(
                format_wer_with_interval(decode_streams(first_pass, each)[0])
                for each in sets.values()
            ),
        ]
        for name, first_pass in systems.items()
    ]
    print_table("WER % on half of an4-test", ["", *sets], rows)
