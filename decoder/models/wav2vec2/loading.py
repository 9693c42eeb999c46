"""Builds a first pass from wav2vec2, a language model and fillers."""

from collections.abc import Sequence
from pathlib import Path

from kiku.decoder.lm.fillers import ENGLISH_FILLERS, Filler, read_fillers
from kiku.decoder.lm.model import LanguageModel, get_empty_language_model
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.framewise.acoustic import AcousticModel
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.models.framewise.model import FramewiseModel
from kiku.decoder.models.model_names import get_network_directory_name
from kiku.decoder.models.network_cache import get_shared_network
from kiku.decoder.models.neural.downloads import drop_downloads
from kiku.decoder.models.trigrams import load_default_trigram
from kiku.decoder.models.wav2vec2.acoustic import Wav2Vec2
from kiku.decoder.models.wav2vec2.confidence import CtcConfidence
from kiku.decoder.models.wav2vec2.final_scoring import CtcFinalScoring
from kiku.decoder.models.wav2vec2.hotwords.misspellings import PhoneticMisspellings
from kiku.decoder.models.wav2vec2.sentence_scorer import CtcSentenceScorer
from kiku.decoder.search.viterbi.ctc import Alphabet
from kiku.decoder.search.viterbi.ctc_topology import CtcTopology
from kiku.decoder.search.viterbi.lexicon import LexiconOptions, compile_lexicon
from kiku.decoder.search.viterbi.search import SearchOptions


def load_wav2vec2(
    name: str, language_model: LanguageModel | None, fillers: Path | None, keep_downloads: bool
) -> FramewiseModel:
    was_converted = (get_cache_directory() / "models" / get_network_directory_name(name)).is_dir()
    acoustic = get_shared_network(get_network_directory_name(name), lambda: Wav2Vec2(name))
    if not (was_converted or keep_downloads):
        drop_downloads(name)
    if language_model is None:
        language_model = load_default_trigram() if acoustic.english else get_empty_language_model()
    fillers = fillers or (ENGLISH_FILLERS if acoustic.english else None)
    filler_list = read_fillers(fillers, CtcTopology(acoustic.alphabet)) if fillers else []
    return FramewiseModel(
        build_first_pass(acoustic, acoustic.alphabet, language_model, filler_list)
    )


def build_first_pass(
    acoustic: AcousticModel,
    alphabet: Alphabet,
    language_model: LanguageModel,
    fillers: Sequence[Filler],
) -> FirstPass:
    options = LexiconOptions()
    return FirstPass(
        acoustic,
        CtcTopology(alphabet),
        compile_lexicon(alphabet, language_model, fillers, options),
        SearchOptions(),
        fillers,
        options.filler_penalty,
        CtcConfidence(),
        CtcSentenceScorer(),
        final_scoring=CtcFinalScoring(Wav2Vec2.frame_samples),
        misspelling_model=PhoneticMisspellings(),
    )
