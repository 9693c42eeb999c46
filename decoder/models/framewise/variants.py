"""Adds learned pronunciation variants to the Viterbi search graph."""

import dataclasses
from collections import defaultdict

import numpy as np

from kiku.decoder.custom.pronunciations import (
    TEXT_UNITS,
    Pronunciations,
    compute_unit_set_id,
    get_enrolled_spellings,
)
from kiku.decoder.models.framewise.first_pass import FirstPass
from kiku.decoder.search.viterbi.topology import Spelling, WordArc


def add_pronunciations(first_pass: FirstPass, pronunciations: Pronunciations) -> FirstPass:
    """Return `first_pass` with the variants of in-vocabulary words added to its graph.

    Hotwords and grammars look theirs up in `FirstPass.variants`.
    """
    topology, graph = first_pass.topology, first_pass.graph
    units = compute_unit_set_id(topology)
    costs: defaultdict[str, dict[Spelling, float]] = defaultdict(dict)
    for variant in pronunciations.variants:
        if variant.units == units and (spelling := topology.parse_spelling(variant.pronunciation)):
            costs[variant.word][spelling] = variant.cost
    # Variants learned with Parakeet are plain text, which any model may be able to pronounce.
    for word, texts in get_enrolled_spellings(pronunciations, TEXT_UNITS).items():
        if 0.0 not in costs.get(word, {}).values():
            for spelling in (each for text in texts for each in topology.get_spellings(text)):
                costs[word][spelling] = 0.0
    if not costs:
        return first_pass

    # A variant has the same exit as the dictionary pronunciation: its label, n-grams and bonus.
    model, exits = graph.language_model, graph.network.exits
    word_by_id = {model.word_ids[word]: word for word in costs if word in model.word_ids}
    word_exits = exits[np.isin(exits["lm_word"], list(word_by_id))].tolist()
    arcs = []
    for word_id, (label, bonus) in {
        word_exit[2]: (word_exit[1], word_exit[3]) for word_exit in word_exits
    }.items():
        for spelling, cost in costs[word_by_id[word_id]].items():
            lookahead = float(model.unigram_log_prob[word_id]) - cost / first_pass.options.lm_weight
            arcs.append(WordArc(0, 0, spelling, label, word_id, bonus - cost, lookahead))
    # `variants` carry no costs, and without them accent variants would match almost any audio.
    zero_cost_variants = {
        word: [
            spelling
            for spelling, cost in spelling_costs.items()
            if not cost or word not in model.word_ids
        ]
        for word, spelling_costs in costs.items()
    }
    return dataclasses.replace(
        first_pass,
        graph=graph._replace(network=topology.extend_lexicon(graph.network, arcs)),
        variants={
            **first_pass.variants,
            **{
                word: spelling_costs
                for word, spelling_costs in zero_cost_variants.items()
                if spelling_costs
            },
        },
    )
