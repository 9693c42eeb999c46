"""Prints the rejection weights for `decoder/models/parakeet/grammar/verification.py`."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from kiku.decoder.engine import Engine
from kiku.decoder.models.parakeet.grammar.final_pass import GrammarFinalPass
from kiku.training.fitting import grammar_trials as trials
from kiku.training.fitting.decoding import generate_final_jobs
from kiku.training.fitting.logistic import Examples, fit_logistic


def _generate_examples(engine: Engine, trial: trials.Trial) -> Iterator[Examples]:
    """Yield nothing for a recording that splits into two utterances, as neither matches the
    trial."""
    lengths = {}
    for job in generate_final_jobs(
        trials.load_grammar_models(engine, trial.grammar), trial.clip.samples
    ):
        assert isinstance(job.final_pass, GrammarFinalPass)
        lengths[job.final_pass] = len(job.final_pass.output.words)
    if not lengths or sum(length > 1 for length in lengths.values()) > 1:
        return
    for decision, _ in max(lengths, key=lambda each: lengths[each]).generate_attempts():
        for best in decision.candidates[:1]:
            is_correct = trial.is_met_by(best.match.words, best.match.slots)
            if is_correct or trial.expected is None:
                yield Examples({name: [x] for name, x in decision.features.items()}, [is_correct])


def fit_rejection(engine: Engine, all_trials: Iterable[trials.Trial]) -> dict[str, float]:
    examples = [each for trial in all_trials for each in _generate_examples(engine, trial)]
    weights = dict(fit_logistic(examples).weights)
    # Set equal priors for in-grammar and out-of-grammar speech.
    positive_rate = np.concatenate([each.outcome for each in examples]).mean()
    weights["bias"] -= math.log(positive_rate / (1 - positive_rate))
    return {name: round(value, 2) for name, value in weights.items()}


def main() -> None:
    all_trials = itertools.chain(
        trials.generate_word_trials(0),
        trials.generate_order_trials(0),
        trials.generate_sentence_trials(0),
        trials.generate_non_speech_trials(0, {}),
        itertools.islice(trials.generate_read_speech_trials(0), 36),
        itertools.islice(trials.generate_order_trials(0, snr_db=6), 20),
    )
    print(fit_rejection(Engine("balanced"), all_trials))


if __name__ == "__main__":
    main()
