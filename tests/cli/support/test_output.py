import json
import re
import sys

from kiku.cli.support.output import EventPrinter
from kiku.daemon.outputs.events import EventSequence
from kiku.decoder import Hypothesis, Word


def capture_output(capsys, text, format="text", **settings):
    words = tuple(Word(word, n, n + 0.9, 1, word == "um") for n, word in enumerate(text.split(" ")))
    stream = EventSequence().create_stream("talk")
    with EventPrinter(format, **settings) as printer:
        for final in (False, True):
            hypothesis = Hypothesis(utterance=0, final=final, words=words, audio_time=9)
            printer.print_event(stream.create_transcript(hypothesis))
    return capsys.readouterr().out


def test_fillers_show_only_in_verbatim(capsys):
    assert capture_output(capsys, "um yes") == "yes\n"
    assert capture_output(capsys, "um yes", verbatim=True) == "um yes\n"
    assert capture_output(capsys, "um yes", "srt") == "1\n00:00:01,000 --> 00:00:02,000\nyes\n\n"


def test_control_characters_in_words_are_escaped(capsys):
    text = "\x1b[2J\x9b\u2028"
    assert capture_output(capsys, text) == "\\x1b[2J\\x9b\\u2028\n"
    line = capture_output(capsys, text, "jsonl", finals_only=True)
    assert line[:-1].isprintable()
    assert json.loads(line)["text"] == text


def test_partial_is_redrawn_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert capture_output(capsys, "so far") == "\x1b[2mso far \x1b[0m\r\x1b[Kso far\n"


def test_a_partial_stays_on_the_terminal_until_its_final(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    stream, printer = EventSequence(epoch=1).create_stream("mic"), EventPrinter()

    def get_drawn_partials(utterance, text, final=False):
        words = (Word(text, 0, 1, 1),)
        hypothesis = Hypothesis(utterance=utterance, final=final, words=words, audio_time=1)
        printer.print_event(stream.create_transcript(hypothesis))
        return re.findall(r"\x1b\[2m(\w+)", capsys.readouterr().out)

    assert get_drawn_partials(0, "one") == ["one"]
    assert get_drawn_partials(1, "two") == ["one", "two"]
    assert get_drawn_partials(0, "one", final=True) == ["two"]
    stream = EventSequence(epoch=2).create_stream("mic")
    assert get_drawn_partials(0, "restarted") == ["restarted"]


def test_a_command_shows_without_words_and_a_rejection_stays_off_stdout(capsys):
    stream, empty_fields = (
        EventSequence().create_stream("mic"),
        {"final": True, "words": (), "audio_time": 2},
    )
    with EventPrinter() as printer:
        printer.print_event(
            stream.create_transcript(Hypothesis(utterance=0, command="lights", **empty_fields))
        )
        printer.print_event(
            stream.create_transcript(Hypothesis(utterance=1, rejected=True, **empty_fields))
        )
    assert capsys.readouterr() == ("[lights]\n", "kiku: mic: not understood, before 2.0 s\n")


def test_cues_of_overlapping_channels_are_sorted_by_start(capsys):
    run = EventSequence()
    with EventPrinter("vtt", live=False) as printer:
        for name, starts in (("a", range(20)), ("b", [3])):
            words = tuple(Word("word", start, start + 0.9, 1) for start in starts)
            final = Hypothesis(utterance=0, final=True, words=words, audio_time=30)
            printer.print_event(run.create_stream(name).create_transcript(final))
    starts = re.findall(r"(\S+) -->", capsys.readouterr().out)
    assert (starts[1], starts) == ("00:00:03.000", sorted(starts))
