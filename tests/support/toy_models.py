"""Small language models and alphabets, with plain-Python reference scoring."""

import itertools
import math

import numpy as np

from kiku.decoder.lm.arpa import read_arpa
from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.search.viterbi.ctc import Alphabet

ALPHABET = Alphabet(["", "", "a", "b", "c", "h"], blank=0, separator=1)


def generate_ngrams(rng, words, order=3):
    """Return each n-gram's log10 probability and back-off weight. Many are omitted."""
    ngrams = {}
    for length in range(1, order + 1):
        for ngram in itertools.product(["<s>", "</s>", *words], repeat=length):
            if length == 1 or rng.random() < 0.4:
                backoff = rng.uniform(-1, 0.2) if length < order and rng.random() < 0.7 else 0.0
                ngrams[ngram] = (round(rng.uniform(-2.5, -0.1), 3), round(backoff, 3))
    return ngrams


def format_arpa(ngrams):
    lengths = range(1, max(map(len, ngrams)) + 1)
    lines = ["\\data\\", *(f"ngram {n}={sum(len(g) == n for g in ngrams)}" for n in lengths)]
    for length in lengths:
        lines += ["", f"\\{length}-grams:"]
        for ngram, (log_prob, backoff) in ngrams.items():
            if len(ngram) == length:
                lines.append(f"{log_prob}\t{' '.join(ngram)}" + (f"\t{backoff}" if backoff else ""))
    return "\n".join([*lines, "", "\\end\\", ""])


def compile_language_model(ngrams, directory):
    (directory / "toy.arpa").write_text(format_arpa(ngrams))
    return LanguageModel.from_ngrams(read_arpa(directory / "toy.arpa"))


def compute_log_prob(ngrams, history, word):
    """Return the natural-log probability of `word`, by the ARPA format's back-off definition."""
    history = tuple(history[-2:])
    if (*history, word) in ngrams:
        return ngrams[*history, word][0] * math.log(10)
    return ngrams.get(history, (0, 0))[1] * math.log(10) + compute_log_prob(
        ngrams, history[1:], word
    )


def synthesize_ctc_scores(pattern, alphabet=ALPHABET, other_score=-25.0):
    """Return scores with one dominant unit per frame: "_" is blank and " " the word separator."""
    units = {"_": alphabet.blank, " ": alphabet.separator, **alphabet.letters}
    scores = np.full((len(pattern), len(alphabet.names)), other_score, np.float32)
    scores[np.arange(len(pattern)), [units[symbol] for symbol in pattern]] = 0
    return scores
