"""Prints the rejection weights for `decoder/models/framewise/grammar/verification.py`."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.models.framewise.grammar.verification import Decision
from kiku.training.fitting import grammar_trials as trials
from kiku.training.fitting.decoding import (
    generate_final_jobs,
    get_first_pass_result,
    get_framewise_model,
)
from kiku.training.fitting.logistic import Examples, fit_logistic


def _score_trial(engine: Engine, trial: trials.Trial) -> Decision | None:
    """Return None for a recording that splits into two utterances, as neither matches the trial."""
    models = trials.load_grammar_models(engine, trial.grammar)
    speech = get_framewise_model(models)
    assert speech.grammar
    results = [
        get_first_pass_result(job) for job in generate_final_jobs(models, trial.clip.samples)
    ]
    free_paths = [speech.base.first_pass.find_best_paths(h.segment, h.scores)[0] for h in results]
    lengths = [len(path.words) for path in free_paths]
    if not any(lengths) or sum(length > 1 for length in lengths) > 1:
        return None
    return speech.grammar.score_candidates(results[int(np.argmax(lengths))], 0)


def fit_rejection(engine: Engine, all_trials: Iterable[trials.Trial]) -> dict[str, float]:
    examples = []
    for trial in all_trials:
        if (decision := _score_trial(engine, trial)) and decision.candidates:
            match = decision.candidates[0].match
            if (is_correct := trial.is_met_by(match.words, match.slots)) or trial.expected is None:
                columns = {name: [value] for name, value in decision.features.items()}
                examples.append(Examples(columns, [is_correct]))
    weights = dict(fit_logistic(examples).weights)
    # Set equal priors for in-grammar and out-of-grammar speech.
    positive_rate = np.concatenate([each.outcome for each in examples]).mean()
    weights["bias"] -= math.log(positive_rate / (1 - positive_rate))
    return {name: round(value, 2) for name, value in weights.items()}


def main() -> None:
    all_trials = itertools.chain(
        trials.generate_order_trials(0),
        trials.generate_order_trials(0, snr_db=6),
        trials.generate_read_speech_trials(0),
        trials.generate_word_trials(0),
        trials.generate_sentence_trials(0),
    )
    print(fit_rejection(Engine("fast"), all_trials))


if __name__ == "__main__":
    main()
