"""flashlight-text's lexicon decoder, with the CMU trigram in KenLM."""

import math
from pathlib import Path

import numpy as np

from benchmarks.memo import RESULTS_DIRECTORY
from kiku.decoder.lm.ngrams import Ngrams
from kiku.decoder.lm.sphinx import get_cmu_trigram_path, read_sphinx_trigram
from kiku.decoder.search.viterbi.ctc import Alphabet
from kiku.decoder.search.viterbi.network import Scores


class Flashlight:
    """The default weights are the best of five pairs tried on the fitting recordings."""

    name = "wav2vec2 + flashlight-text"

    def __init__(self, alphabet: Alphabet) -> None:
        from flashlight.lib.text import decoder, dictionary
        from flashlight.lib.text.decoder.kenlm import KenLM

        ngrams = read_sphinx_trigram(get_cmu_trigram_path())
        self._alphabet = alphabet
        self._words = [
            word for word in ngrams.words if word[0] != "<" and alphabet.encode_text(word)
        ]
        self._model = KenLM(
            str(_write_arpa_file(ngrams)), dictionary.Dictionary([*self._words, "<unk>"])
        )
        self._trie = decoder.Trie(len(alphabet.names), alphabet.separator)
        start = self._model.start(False)
        for word_id, word in enumerate(self._words):
            spelling = [*(alphabet.encode_text(word) or ()), alphabet.separator]
            self._trie.insert(spelling, word_id, self._model.score(start, word_id)[1])
        self._trie.smear(decoder.SmearingMode.MAX)
        self.configure_decoder()

    def configure_decoder(
        self, beam: int = 50, lm_weight: float = 2.0, word_score: float = -1.5
    ) -> None:
        from flashlight.lib.text import decoder

        options = decoder.LexiconDecoderOptions(
            beam_size=beam,
            beam_size_token=len(self._alphabet.names),
            beam_threshold=25.0,
            lm_weight=lm_weight,
            word_score=word_score,
            unk_score=-math.inf,
            sil_score=0.0,
            log_add=False,
            criterion_type=decoder.CriterionType.CTC,
        )
        units = self._alphabet.separator, self._alphabet.blank
        self._decoder = decoder.LexiconDecoder(
            options, self._trie, self._model, *units, len(self._words), [], False
        )

    def decode_scores(self, scores: Scores) -> str:
        # The lexicon's words end in a separator, which a truncated recording would lack.
        ending = np.full((1, scores.shape[1]), -30, np.float32)
        ending[0, [self._alphabet.separator, self._alphabet.blank]] = 0
        scores = np.vstack([scores, ending])
        best = self._decoder.decode(scores.ctypes.data, *scores.shape)[0]
        return " ".join(self._words[word] for word in best.words if word >= 0)


def _write_arpa_file(ngrams: Ngrams) -> Path:
    path = RESULTS_DIRECTORY / "cmu-en-us.arpa"
    if not path.exists():
        with path.with_suffix(".partial").open("w") as file:
            print("\\data\\", file=file)
            for length, order in enumerate(ngrams.orders, 1):
                print(f"ngram {length}={len(order.words)}", file=file)
            for length, order in enumerate(ngrams.orders, 1):
                print(f"\n\\{length}-grams:", file=file)
                logs = np.column_stack([order.log_prob, order.backoff]) / math.log(10)
                for row, (log_prob, backoff) in zip(
                    order.words.tolist(), logs.tolist(), strict=True
                ):
                    text = " ".join([ngrams.words[word] for word in row])
                    ending = f"\t{backoff:.4f}\n" if length < 3 else "\n"
                    file.write(f"{log_prob:.4f}\t{text}{ending}")
            print("\n\\end\\", file=file)
        path.with_suffix(".partial").rename(path)
    return path
