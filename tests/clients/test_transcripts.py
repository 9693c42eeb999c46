import dataclasses
import io
import itertools
import random
import re
from typing import NamedTuple

import av
import pytest

from kiku.clients.transcripts import TranscriptWriter, build_event_map, format_transcript
from kiku.daemon.outputs.events import EventSequence
from kiku.decoder import Hypothesis, Word


def make_final(text, start_s=0.0, word_s=0.3, **fields):
    """Return a hypothesis for `text`, in which a token such as @1 sets the speaker."""
    words, speaker = [], None
    for token in text.split(" "):
        if token.startswith("@"):
            speaker = int(token[1:])
        else:
            words.append(Word(token, start_s, start_s + word_s, 1, token == "um", speaker=speaker))
            start_s += word_s
    fields = {"final": True, "audio_time": start_s + 0.3, **fields}
    return Hypothesis(utterance=0, words=tuple(words), **fields)


class ParsedCue(NamedTuple):
    start: float
    end: float
    text: str


def parse_cues(srt):
    def parse_timestamp(timestamp):
        hours, minutes, rest = timestamp.replace(",", ".").split(":")
        return int(hours) * 3600 + int(minutes) * 60 + float(rest)

    blocks = re.findall(r"(\S+) --> (\S+)\n(.*?)\n\n", srt, re.DOTALL)
    return [
        ParsedCue(parse_timestamp(start), parse_timestamp(end), text) for start, end, text in blocks
    ]


def parse_cue_texts(srt):
    return [" ".join(cue.text.split()) for cue in parse_cues(srt)]


TWO_TURNS = make_final("@0 Does it hurt here? @1 um Only at night.")


def test_every_format_shows_a_change_of_speaker_inside_a_final():
    turns = ["Speaker 1: Does it hurt here?", "Speaker 2: Only at night."]
    assert format_transcript([TWO_TURNS]).splitlines() == turns
    assert parse_cue_texts(format_transcript([TWO_TURNS], "srt")) == turns
    assert parse_cue_texts(format_transcript([TWO_TURNS], "vtt")) == [
        "<v Speaker 1>Does it hurt here?",
        "<v Speaker 2>Only at night.",
    ]


@pytest.mark.parametrize("format", ["text", "md", "srt", "vtt"])
def test_events_and_hypotheses_give_the_same_transcript(format):
    hypotheses = [make_final("Does it", final=False), TWO_TURNS, make_final("@1 Yes.", start_s=3.2)]
    stream = EventSequence().create_stream("talk")
    events = [
        stream.create_start(),
        stream.create_speech_start(0, 0.2),
        stream.create_speech_end(0, 2.4, 2.7),
    ]
    events += [*map(stream.create_transcript, hypotheses), stream.create_warning("audio", "cut", 3)]
    events.append(stream.create_end(hypotheses[-1].audio_time))
    writer = TranscriptWriter(format)
    incremental = "".join(map(writer.add_event, events)) + writer.flush_cues()
    assert format_transcript(hypotheses[1:], format) == format_transcript(hypotheses, format)
    assert format_transcript(hypotheses, format) == format_transcript(events, format) == incremental


def test_word_after_a_forced_split_joins_the_previous_cue():
    finals = [
        make_final("She had walked all the way from the"),
        make_final("station.", start_s=2.4),
    ]
    assert parse_cue_texts(format_transcript(finals, "srt")) == [
        "She had walked all the way from the station."
    ]


@pytest.mark.parametrize("finals_lag", [False, True])
def test_live_cue_is_buffered_only_while_speech_continues(finals_lag):
    stream, writer = EventSequence().create_stream("mic"), TranscriptWriter("srt", live=True)
    first_part, rest = make_final("all the way from the"), make_final("station.", start_s=1.5)
    between = [
        stream.create_transcript(first_part),
        stream.create_speech_end(0, 1.8, rest.audio_time),
    ]
    for event in (stream.create_speech_start(0, 0.2), *(between[::-1] if finals_lag else between)):
        assert writer.add_event(event) == ""
    assert parse_cue_texts(writer.add_event(stream.create_transcript(rest))) == [
        "all the way from the station."
    ]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("second, ends", [("mic", False), ("mic", True), ("other", True)])
def test_timestamps_continue_after_an_earlier_stream(second, ends, live):
    run, writer = EventSequence(), TranscriptWriter("srt", live=live)
    one, two = run.create_stream("mic"), run.create_stream(second)
    events = [
        one.create_transcript(make_final("good night", start_s=60)),
        *[one.create_end(60.9)] * ends,
    ]
    events.append(two.create_transcript(make_final("good morning", start_s=2)))
    night, morning = parse_cues("".join(map(writer.add_event, events)) + writer.flush_cues())
    assert (night.start, morning.start) == (60, 62.9)


def test_stream_starts_at_its_offset_but_after_an_earlier_stream_of_the_same_name():
    run, writer = EventSequence(), TranscriptWriter("srt")
    outputs = [
        writer.add_event(
            run.create_stream(name).create_transcript(make_final("one two", word_s=2)), offset_s
        )
        for name, offset_s in [("mic", 10), ("call", 11), ("mic", 12)]
    ]
    assert [cue.start for cue in parse_cues("".join(outputs) + writer.flush_cues())] == [10, 11, 14]


def test_timestamps_continue_across_recordings():
    finals = [make_final("good night", start_s=60), make_final("good morning", start_s=2)]
    assert [cue.start for cue in parse_cues(format_transcript(finals, "srt"))] == [60, 62.9]


@pytest.mark.parametrize("seed", range(12))
def test_cues_keep_their_limits_under_any_label_and_any_finals(seed):
    rng = random.Random(seed)
    tokens = ["a", "the", "and", "river", "extraordinarily", "stop.", "well,"]
    stream, events, start_s = (
        EventSequence().create_stream("call-" + "x" * [0, 12, 24, 59][seed % 4]),
        [],
        0,
    )
    for _ in range(25):
        text = " ".join(rng.choices(tokens, k=rng.choice([1, 1, 2, 9, 30])))
        hypothesis = make_final(
            f"@{rng.randrange(2)} {text}", start_s, rng.choice([0.02, 0.2, 0.4])
        )
        events.append(stream.create_transcript(hypothesis))
        start_s = hypothesis.words[-1].end + rng.choice([0, 0.3, 1.5, 4])
    srt = format_transcript(events, "srt", labels=True)
    cues = parse_cues(srt)
    cue_words = [
        (word, int(speaker) - 1)
        for speaker, text in (re.search(r"(?s)Speaker (\d):(.*)", c.text).groups() for c in cues)
        for word in text.split()
    ]
    assert cue_words == [(word.word, word.speaker) for event in events for word in event.words]
    assert max(map(len, srt.splitlines())) <= 42
    assert all(cue.text.count("\n") <= 1 and 0.798 < cue.end - cue.start < 7.002 for cue in cues)
    assert all(one.end <= two.start for one, two in itertools.pairwise(cues))


def test_short_turn_gets_the_minimum_duration_and_delays_the_next_cue():
    finals = [
        make_final("@1 No.", 1, 0.02),
        make_final("@0 Then we can go on as we had planned.", 1.02, 0.4),
    ]
    answer, rest = parse_cues(format_transcript(finals, "srt"))
    assert (answer.start, answer.end, rest.start, rest.end) == (1, 1.8, 1.8, 4.62)


def test_overlapping_streams_are_sorted_for_any_order_of_finals():
    run = EventSequence()
    finals = [run.create_stream("a").create_transcript(make_final("me too", start_s=20))]
    finals.append(run.create_stream("b").create_transcript(make_final("me first", start_s=3)))
    assert parse_cue_texts(format_transcript(finals, "vtt", labels=True)) == [
        "<v b>me first",
        "<v a>me too",
    ]


@pytest.mark.parametrize("format", ["srt", "vtt"])
def test_words_and_names_cannot_become_markup(format):
    event = (
        EventSequence().create_stream("<b>\n\n").create_transcript(make_final("<i> --> & a\n\nb"))
    )
    text = format_transcript([event], format, labels=True)
    assert (text.count("-->"), "<i>" in text, "<b>" in text) == (1, False, False)
    with av.open(io.BytesIO(text.encode())) as file:
        (packet,) = (packet for packet in file.demux() if packet.size)
        assert bytes(packet).endswith(b"a b")


def test_no_finals_give_empty_output_and_invalid_arguments_raise():
    assert [format_transcript([], each) for each in ("text", "srt", "vtt")] == [
        "",
        "",
        "WEBVTT\n\n",
    ]
    with pytest.raises(ValueError, match="one of text, md, srt, vtt"):
        format_transcript([], "ass")
    with pytest.raises(TypeError, match="not Word"):
        format_transcript(TWO_TURNS.words, "srt")


@pytest.mark.parametrize("format", ["text", "md", "srt", "vtt"])
def test_names_replace_labels_and_a_blank_or_missing_name_keeps_its_label(format):
    final = make_final("@0 Good morning. @1 Hello there. @2 Sit down. @3 Thank you.")
    text = format_transcript([final], format, speaker_names=["Dr.\nLee", " ", "Nurse"])
    assert re.findall(r"Dr\. Lee|Nurse|Speaker \d", text) == [
        *("Dr. Lee", "Speaker 2", "Nurse", "Speaker 4")
    ]


def test_event_map_has_speaker_names_only_on_request():
    event = EventSequence().create_stream("a").create_transcript(make_final("Oh @0 yes @1 no"))
    assert build_event_map(event) == event.to_map()
    words = build_event_map(event, ["Lee"])["words"]
    assert [word.get("speaker_name") for word in words] == [None, "Lee", "Speaker 2"]


def test_low_confidence_words_are_marked_only_on_request():
    final = make_final("Take simlastatin, daily.")
    take, drug, daily = final.words
    final = dataclasses.replace(
        final, words=(take, dataclasses.replace(drug, confidence=0.3), daily)
    )
    assert format_transcript([final], "md") == "[00:00:00] Take simlastatin, daily.\n"
    assert format_transcript([final], mark_low_confidence=True) == "Take simlastatin(?), daily.\n"
