"""Per-stream words, grammars and expected answers."""

import pytest

from kiku.clients import ClientError
from kiku.dsp.audio_reader import read_audio
from support.daemons import filter_finals, get_final_texts, read_until_end, send_utterance
from support.recordings import encode_pcm16

ANIMALS = """#JSGF V1.0;
grammar animals;
public <tale> = the quick (brown | red) {colour} (fox | cat) {animal} jumps over the lazy dog;
"""


def test_stream_words_apply_to_partials_and_finals_of_that_stream_only(daemon, speech):
    subscription = daemon.subscribe()
    daemon.decode("own", speech.fox, words=["QuickBrown = quick brown"])
    *_, partial, speech_end, final, _ = read_until_end(subscription)
    assert (partial.type, speech_end.type, final.type) == ("partial", "speech_end", "final")
    assert "QuickBrown fox" in partial.text
    assert "QuickBrown fox" in final.text
    assert "quick brown fox" in get_final_texts(daemon.decode("own", speech.fox))[0]


def test_unpronounceable_stream_word_is_reported_to_its_sender(daemon, caplog):
    _, warning, _ = daemon.decode("mute", b"", words="Nguyen\n☃")
    assert (warning.code, "☃" in warning.message) == ("unsayable", True)
    assert "☃" in caplog.text


def test_stream_grammar_gives_slots_and_a_final_for_rejected_speech(daemon, speech):
    matched, other = filter_finals(
        daemon.decode("tale", speech.both, grammar=ANIMALS, partials=True)
    )
    assert (matched.slots, matched.rejected) == ({"colour": "brown", "animal": "fox"}, False)
    assert (other.text, other.slots, other.rejected) == ("", {}, True)


def test_configure_applies_to_later_audio_only_and_an_invalid_one_changes_nothing(daemon, speech):
    events = daemon.listen("dialogue", partials=False)
    with daemon.client.open_stream("dialogue", grammar=ANIMALS) as sender:
        sender.write(speech.fox)
        sender.flush()
        sender.configure(grammar=["yes", "no"])
        with pytest.raises(ClientError, match="line 2") as raised:
            sender.configure(words="fine", grammar="#JSGF V1.0;\npublic <a> = (;")
        assert raised.value.code == "bad_grammar"
        assert (
            send_utterance(sender, events, speech.fox).slots["animal"] == "fox"
        )  # the first utterance's
        sender.configure(grammar="")
        sender.write(speech.fox)
    rejected, unconstrained = filter_finals(read_until_end(events))
    assert rejected.rejected
    assert ("brown fox" in unconstrained.text, unconstrained.slots) == (True, {})


def test_expect_is_kept_after_an_invalid_one_and_cleared_by_an_empty_one(daemon, corpora):
    samples = encode_pcm16(read_audio(corpora.parent / "faults" / "three-x4.flac"))
    events = daemon.listen("pin", partials=False)
    with daemon.client.open_stream("pin", expect="digits:4") as sender:
        with pytest.raises(ClientError, match="not 'pin'") as raised:
            sender.configure(expect="pin")
        assert raised.value.code == "bad_expect"
        assert send_utterance(sender, events, samples).value == "3333"
        sender.configure(expect="")
        assert send_utterance(sender, events, samples).value is None


def test_a_path_or_too_much_text_is_refused_before_it_is_sent(daemon, tmp_path):
    with pytest.raises(ClientError, match="as text"):
        daemon.client.open_stream("path", words=tmp_path / "words.txt")
    with pytest.raises(ClientError, match="512 KiB"):
        daemon.client.open_stream("large", words="word\n" * 300_000)


def test_send_uploads_its_files_and_names_the_invalid_one(daemon, speech, tmp_path):
    (grammar := tmp_path / "tale.jsgf").write_text(ANIMALS.replace("fox", "Fawkes"), "utf-16")
    (words := tmp_path / "words.txt").write_text("Fawkes = fox")
    command = ("send", "-", "--raw", "--words", words, "--grammar", grammar)
    events = daemon.listen("stdin", partials=False)
    assert daemon.run_command(*command, input=speech.fox).returncode == 0
    assert filter_finals(read_until_end(events))[0].slots["animal"] == "Fawkes"
    words.write_text("\nFawkes =")
    assert daemon.run_command(*command).stderr.startswith(f"kiku: {words} line 2: ")
