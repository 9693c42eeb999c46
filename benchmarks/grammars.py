"""How often in-grammar speech is recognized correctly, and how often other speech is accepted."""

import argparse
import functools
from collections import defaultdict

from benchmarks import product
from benchmarks.conditions import synthesize_sounds
from kiku.decoder import Recognizer
from kiku.decoder.options import PROFILES
from kiku.training.fitting import grammar_trials as trials
from kiku.training.fitting.decoding import generate_final_jobs
from kiku.training.scoring import ErrorCounts, compute_wer_interval

SETS: dict[str, trials.Trials] = {
    "orders": trials.generate_order_trials,
    **{
        f"orders-{db}": functools.partial(trials.generate_order_trials, snr_db=db)
        for db in (24, 18, 12, 6)
    },
    "read": trials.generate_read_speech_trials,
    "words": trials.generate_word_trials,
    "sentences": trials.generate_sentence_trials,
    "sounds": functools.partial(trials.generate_non_speech_trials, synthetic=synthesize_sounds()),
}


def classify_trial(recognizer: Recognizer, trial: trials.Trial) -> str:
    """Return "correct" only if the recording yields exactly one sentence, the expected one."""
    jobs = generate_final_jobs(
        trials.load_grammar_models(recognizer._engine, trial.grammar), trial.clip.samples
    )
    finals = [final for job in jobs if (final := job.compute_final()).text]
    if not finals:
        return "rejected"
    is_correct = len(finals) == 1 and trial.is_met_by(finals[0].text.split(), finals[0].slots)
    return "correct" if is_correct else "wrong"


def _format_proportion(outcomes: list[str], counted_outcome: str) -> str:
    low, high = compute_wer_interval(
        [ErrorCounts(1, int(each == counted_outcome)) for each in outcomes]
    )
    count = outcomes.count(counted_outcome)
    percent = f"{100 * count / len(outcomes):.1f} % ({100 * low:.0f}–{100 * high:.0f})"
    return f"{count}/{len(outcomes)} = {percent}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", choices=PROFILES, default="balanced")
    parser.add_argument("--model", help="another acoustic model, instead of the profile's")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--held-out", action="store_true", help="skip the half that was fitted on")
    arguments = parser.parse_args()
    if arguments.model:
        recognizer = Recognizer(model=arguments.model)
    else:
        recognizer = product.load_recognizer(arguments.profile)
    print("| Trial | Counted | All | Held-out half | Wrong sentence |\n|---|---|---|---|---|")
    for name in arguments.sets:
        rows: dict[tuple[str, bool], tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for half in (1,) if arguments.held_out else (0, 1):
            for trial in SETS[name](half):
                rows[trial.name, trial.expected is not None][half].append(
                    classify_trial(recognizer, trial)
                )
        for (row, is_in_grammar), (fitted, held_out) in rows.items():
            all_outcomes, counted_outcome = (
                fitted + held_out,
                "correct" if is_in_grammar else "wrong",
            )
            cells = [
                row,
                "correct" if is_in_grammar else "accepted",
                _format_proportion(all_outcomes, counted_outcome),
            ]
            cells += [
                _format_proportion(held_out, counted_outcome),
                str(all_outcomes.count("wrong")) if is_in_grammar else "",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
