import pytest

from kiku.clients import FinalEvent, SpeechEndEvent, SpeechStartEvent
from support.daemons import filter_finals, read_until, read_until_end


def list_event_types(events):
    """Without repeats."""
    types = [event.type for event in events]
    return [kind for kind, before in zip(types, [None, *types], strict=False) if kind != before]


def test_speech_events_span_the_words_and_precede_the_text(daemon, speech):
    subscription = daemon.subscribe()
    with daemon.client.open_stream("turn") as sender:
        sender.write(speech.both[:32_000])
        events = read_until(subscription, lambda event: isinstance(event, SpeechStartEvent))
        sender.write(speech.both[32_000 : len(speech.fox)] + bytes(64_000))
        events += read_until(subscription, lambda event: isinstance(event, FinalEvent))
    assert list_event_types(events) == ["start", "speech_start", "partial", "speech_end", "final"]
    speech_start, speech_end, final = events[1], *events[-2:]
    assert speech_start.start == speech_end.start == pytest.approx(final.words[0].start, abs=0.2)
    assert speech_end.end == pytest.approx(final.words[-1].end, abs=0.3)
    assert speech_end.audio_time == final.audio_time


@pytest.mark.parametrize("partials", [True, False])
def test_speech_continues_across_forced_splits_and_ends_with_its_stream(daemon, speech, partials):
    subscription = daemon.subscribe()
    daemon.decode("cut", speech.fox[:-16_000], longest_utterance_s=2, partials=partials)
    events = read_until_end(subscription)
    speech_event_types = [
        e.type for e in events if isinstance(e, SpeechStartEvent | SpeechEndEvent)
    ]
    assert len(filter_finals(events)) > 1 and speech_event_types == ["speech_start", "speech_end"]
