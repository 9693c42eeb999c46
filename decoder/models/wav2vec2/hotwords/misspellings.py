"""Predicts the misspellings that wav2vec2 emits for a correctly recognized word."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.framewise.first_pass import FirstPass, HotwordRescorer
from kiku.decoder.models.wav2vec2.hotwords.homophones import find_homophones
from kiku.decoder.models.wav2vec2.hotwords.phonetic_key import (
    expand_letter_names,
    respell_phonetically,
)

if TYPE_CHECKING:
    from kiku.decoder.models.framewise.hotwords.hotword import Hotword


class PhoneticMisspellings:
    def predict_for_grammar_word(self, form: str, language_model: LanguageModel) -> list[str]:
        return [*find_homophones(form, language_model), expand_letter_names(form)]

    def predict_for_oov_word(self, form: str) -> list[str]:
        return [form.replace(" ", ""), respell_phonetically(expand_letter_names(form))]

    def create_rescorer(self, first_pass: FirstPass, words: Sequence[Hotword]) -> HotwordRescorer:
        from kiku.decoder.models.wav2vec2.hotwords.rescoring import CtcHotwordRescorer

        return CtcHotwordRescorer(first_pass, words)
