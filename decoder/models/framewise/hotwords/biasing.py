"""Applies a word list to the search graph, to partials and to finals."""

from collections.abc import Sequence

from kiku.decoder.custom.words.casing import mark_caseless_entries
from kiku.decoder.custom.words.entries import WordEntry, merge_entries
from kiku.decoder.custom.words.respelling import Respeller, apply_matches, has_overlap
from kiku.decoder.custom.words.spoken_forms import SpokenEntry, format_unpronounceable_hint
from kiku.decoder.models.framewise.first_pass import FirstPass, FirstPassResult
from kiku.decoder.models.framewise.hotwords.builder import HotwordBuilder
from kiku.decoder.models.framewise.hotwords.lexicon import ArcOptions, add_hotwords
from kiku.decoder.models.interface import Transcript


class HotwordBiasing:
    """Immutable, so any number of streams and threads can share it."""

    def __init__(
        self,
        first_pass: FirstPass,
        entries: Sequence[WordEntry],
        builder: HotwordBuilder | None = None,
    ) -> None:
        entries = mark_caseless_entries(merge_entries(entries))
        hotwords = (builder or HotwordBuilder(first_pass)).build_hotwords(entries)
        pronounceable = [word for word in hotwords if word.is_pronounceable]
        self.unpronounceable_messages = {
            w.entry.key: format_unpronounceable_hint(w.entry)
            for w in hotwords
            if not w.is_pronounceable
        }
        self.first_pass = add_hotwords(first_pass, pronounceable, ArcOptions())
        spoken_entries = [
            SpokenEntry(
                w.entry.text, tuple(f.text for f in w.forms), w.is_common_word, w.entry.is_caseless
            )
            for w in pronounceable
        ]
        self.respeller = Respeller(spoken_entries, first_pass.graph.language_model)
        # A phone model cannot misspell, so its first pass needs no hotword rescoring.
        misspellings = first_pass.misspelling_model
        self.rescorer = (
            misspellings.create_rescorer(first_pass, pronounceable) if misspellings else None
        )

    def correct_transcript(self, result: FirstPassResult, transcript: Transcript) -> Transcript:
        # A misspelled name in isolation scores so poorly that it may have been rejected as
        # non-speech.
        if not transcript.words and self.rescorer and self.rescorer.is_isolated_hotword(result):
            words = result.first_pass.build_timed_words(result.path.words, result.segment.start_s)
            transcript = transcript._replace(words=words)
        matches = self.respeller.find_matches(transcript.words)
        if self.rescorer:
            rescored_matches = self.rescorer.find_matches(result, transcript.words, matches)
            matches = rescored_matches + [
                m for m in matches if not any(has_overlap(m, each) for each in rescored_matches)
            ]
        words = apply_matches(transcript.words, matches)
        return transcript._replace(
            words=words,
            alternatives=self.respeller.respell_alternatives(words, transcript.alternatives),
        )
