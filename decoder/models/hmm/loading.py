"""Builds a first pass from a trained HMM, a language model and fillers."""

from collections.abc import Sequence
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.lm.fillers import Filler, read_fillers
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.models.hmm.acoustic import HmmAcoustic
from kiku.decoder.models.hmm.confidence import HmmConfidence
from kiku.decoder.models.hmm.file_names import FILLERS, MANIFEST, TRIGRAM, WORKSPACE
from kiku.decoder.models.hmm.model import Model
from kiku.decoder.models.hmm.phone_alignment import align_phones
from kiku.decoder.models.hmm.sentence_scorer import PhoneSentenceScorer
from kiku.decoder.models.hmm.storage import load_model
from kiku.decoder.models.hmm.topology import HmmTopology
from kiku.decoder.models.trigrams import load_arpa
from kiku.decoder.search.viterbi.lexicon import build_vocabulary_arcs
from kiku.decoder.search.viterbi.network import Label
from kiku.decoder.search.viterbi.search import Graph, SearchOptions
from kiku.decoder.search.viterbi.topology import build_filler_arcs


def load_hmm(
    directory: Path, language_model: LanguageModel | None, fillers: Path | None
) -> FramewiseModel:
    if not (directory / MANIFEST).exists() and (directory / WORKSPACE).exists():
        raise ModelError(f"{directory} is not trained yet; run the same kiku train again to resume")
    model = load_model(directory)
    filler_list = read_fillers(fillers or directory / FILLERS, HmmTopology(model))
    first_pass = build_first_pass(
        model, language_model or load_arpa(directory / TRIGRAM), filler_list
    )
    return FramewiseModel(first_pass, align_scores=lambda _, *text: align_phones(model, *text))


def build_first_pass(
    model: Model, language_model: LanguageModel, fillers: Sequence[Filler]
) -> FirstPass:
    tuning, topology = model.tuning, HmmTopology(model)
    labels, arcs = build_vocabulary_arcs(topology, language_model, fillers, tuning.word_bonus)
    arcs += build_filler_arcs(fillers, topology, 1, len(labels), tuning.filler_penalty)
    labels += [Label(filler.text, filler=True) for filler in fillers]
    # A centre score is added in a single frame, so a larger `centre_weight` needs a wider beam.
    beam = tuning.margin + max(tuning.centre_weight - 1, 0)
    return FirstPass(
        HmmAcoustic(model),
        topology,
        Graph(topology.compile_network(arcs, 1, [0]), labels, topology.unit_names, language_model),
        SearchOptions(lm_weight=tuning.lm_weight, max_active_paths=tuning.width, beam=beam),
        fillers,
        tuning.filler_penalty,
        HmmConfidence(model.confidence, tuning.least_confidence),
        PhoneSentenceScorer(),
        grammar_word_penalty=4.0,
    )
