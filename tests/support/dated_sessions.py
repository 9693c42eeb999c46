"""Writes sessions with past timestamps to a `histories.DaemonRun`."""

import dataclasses
import time

from kiku.decoder.hypothesis import Hypothesis, Word

WORD_DURATION_S = 0.3


def write_session(run, name, age_s, utterances, *, expired_count=0):
    """`utterances` maps a start time to a text or to (speaker, text) turns. Write old ones first.

    The first `expired_count` utterances are omitted, together with the `start` event.
    """
    events, start_time = run.publisher.sequence.create_stream(name), time.time() - age_s

    def publish_backdated(event):
        run.publisher.publish_event(dataclasses.replace(event, time=start_time + event.audio_time))

    if not expired_count:
        publish_backdated(events.create_start())
    for utterance_index, (start, transcript) in list(enumerate(utterances.items()))[expired_count:]:
        words = _build_words(
            [(None, transcript)] if isinstance(transcript, str) else transcript, start
        )
        final = Hypothesis(
            utterance=utterance_index, final=True, words=words, audio_time=words[-1].end
        )
        publish_backdated(events.create_transcript(final))
    publish_backdated(events.create_end(words[-1].end))


def _build_words(turns, start):
    labelled_words = [(speaker, word) for speaker, text in turns for word in text.split()]
    return tuple(
        Word(
            word=word,
            start=start + index * WORD_DURATION_S,
            end=start + index * WORD_DURATION_S + min(0.02 * len(word), WORD_DURATION_S),
            confidence=0.3 if word == "perhaps" else 0.9,
            filler=word == "um",
            speaker=speaker,
        )
        for index, (speaker, word) in enumerate(labelled_words)
    )
