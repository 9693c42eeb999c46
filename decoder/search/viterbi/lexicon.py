"""Compiles a vocabulary, its fillers and a path for unknown words into one CTC network."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from kiku.decoder.lm.fillers import Filler
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.viterbi.ctc import Alphabet, CtcBuilder
from kiku.decoder.search.viterbi.ctc_topology import CtcTopology
from kiku.decoder.search.viterbi.network import Label
from kiku.decoder.search.viterbi.search import Graph
from kiku.decoder.search.viterbi.spelling_loop import add_spelling_loop
from kiku.decoder.search.viterbi.topology import Topology, WordArc, build_filler_arcs

logger = logging.getLogger("kiku")


@dataclass(frozen=True, kw_only=True)
class LexiconOptions:
    word_bonus: float = 1.0
    """Offsets the language model's cost per word. Higher trades deletions for insertions."""
    filler_penalty: float = 5.0
    """The paper uses 0, at which fillers replace short words."""
    unknown_penalty: float | None = 10.0
    """The cost of spelling an out-of-vocabulary word. Lower spells more words; None disables it."""
    spelling_weight: float = 0.7
    """The weight of the vocabulary's letter n-gram on such a word."""


def compile_lexicon(
    alphabet: Alphabet, model: LanguageModel, fillers: Sequence[Filler], options: LexiconOptions
) -> Graph:
    topology = CtcTopology(alphabet)
    labels, words = build_vocabulary_arcs(topology, model, fillers, options.word_bonus)
    builder = CtcBuilder(alphabet, 1, [0])
    builder.add_words(words)
    penalty = options.filler_penalty if words else -1e-3
    builder.add_words(build_filler_arcs(fillers, topology, 1, len(labels), penalty))
    labels += [Label(filler.text, filler=True) for filler in fillers]
    if options.unknown_penalty is not None:
        penalty = options.unknown_penalty if words else 0.0
        weight = options.spelling_weight if words else 0.0
        add_spelling_loop(builder, [word.spelling for word in words], len(labels), penalty, weight)
        labels.append(Label(""))
    return Graph(builder.build_network(), labels, alphabet.names, model)


def build_vocabulary_arcs(
    topology: Topology, model: LanguageModel, fillers: Sequence[Filler], word_bonus: float
) -> tuple[list[Label], list[WordArc]]:
    filler_texts = {filler.text.lower() for filler in fillers}
    vocabulary = [
        (word_id, word) for word_id, word in enumerate(model.words) if word[0] not in "<["
    ]
    is_upper_case = not any(word != word.upper() for _, word in vocabulary)
    lookahead = model.unigram_log_prob.tolist()
    labels: list[Label] = []
    arcs: list[WordArc] = []
    unpronounceable = []
    for word_id, word in vocabulary:
        if word.lower() in filler_texts:
            continue
        if spellings := topology.get_spellings(word):
            for spelling in spellings:
                arcs.append(
                    WordArc(0, 0, spelling, len(labels), word_id, word_bonus, lookahead[word_id])
                )
            labels.append(Label(word.lower() if is_upper_case else word))
        else:
            unpronounceable.append(word)
    if unpronounceable:
        logger.warning(
            "%d word(s) of the language model have no pronunciation in the acoustic model "
            "and will not be recognised: %s",
            len(unpronounceable),
            ", ".join(map(repr, unpronounceable[:5])) + ("..." if len(unpronounceable) > 5 else ""),
        )
    return labels, arcs
