"""The endpoint and the length limit under `expect`."""

import pytest

from kiku.decoder.custom.answers.utterance import Answer
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.audio_buffer import count_frames
from kiku.decoder.pipeline.endpointer import Action, Pause, UtteranceState, select_action

INCOMPLETE, COMPLETE, OTHER_SPEECH = Answer(None, True), Answer("1234"), Answer()


@pytest.mark.parametrize(
    ("answer", "speech_s", "pause_s", "expected"),
    [
        (INCOMPLETE, 2, 3.0, None),
        (INCOMPLETE, 2, 3.3, Action.END),
        (COMPLETE, 2, 0.8, Action.END),
        (OTHER_SPEECH, 2, 0.8, None),
        (OTHER_SPEECH, 2, 2.0, Action.END),
        (INCOMPLETE, 50, 0.0, None),
        (INCOMPLETE, 50, 3.0, None),
        (COMPLETE, 50, 0.3, None),
        (OTHER_SPEECH, 16, 0.3, Action.END_IN_SENTENCE),
        (INCOMPLETE, 60, 0.0, Action.SPLIT),
        (INCOMPLETE, 59, 1.0, Action.END_IN_SENTENCE),
    ],
)
def test_only_an_incomplete_answer_extends_the_limits(answer, speech_s, pause_s, expected):
    speech_end, position = count_frames(speech_s), count_frames(speech_s + pause_s)
    pause = Pause(speech_end, speech_end + count_frames(2.0), False, answer)
    state = UtteranceState(0, position, speech_end, position, pause, expects_answer=True)
    assert select_action(state, StreamOptions()) is expected


@pytest.mark.parametrize(("answer", "expected"), [(COMPLETE, None), (Answer("yes"), Action.END)])
def test_a_complete_number_waits_for_a_further_digit(answer, expected):
    speech_end, position = count_frames(2), count_frames(2.5)
    pause = Pause(speech_end, position, False, answer)
    state = UtteranceState(0, position, speech_end, position, pause, expects_answer=True)
    assert select_action(state, StreamOptions()) is expected


def test_answer_fits_the_window_of_a_model_that_is_not_chunked():
    position = count_frames(28)
    state = UtteranceState(0, position, position, chunk_end=None, expects_answer=True)
    assert select_action(state, StreamOptions()) is Action.SPLIT
