"""A running daemon reloads changed files, also for open streams."""

import contextlib
import signal

import pytest

from kiku.decoder.custom.commands.store import edit_store
from support.daemons import (
    NEVER_OVERLOADED,
    Daemon,
    normalize_text,
    read_until,
    refresh_daemon,
    send_utterance,
    wait_until,
)
from support.toy_models import format_arpa


def build_unigram_arpa(words):
    return format_arpa({(word,): (-1.0, 0.0) for word in ("<s>", "</s>", *words.split())})


@contextlib.contextmanager
def expect_reload(daemon):
    initial_count = daemon.log.count("took up changes")
    yield
    wait_until(lambda: daemon.log.count("took up changes") > initial_count)


def create_daemon(profile=None):
    config = NEVER_OVERLOADED + 'recognizer = {lm = "tale.arpa", words = "words.txt"}'
    daemon = Daemon(config=config, profile=profile)
    (daemon.directory / "tale.arpa").write_text(
        build_unigram_arpa("the quick brown fox jumps over lazy dog")
    )
    (daemon.directory / "words.txt").write_text("Doggo = dog")
    return daemon


@pytest.fixture(scope="module")
def daemon():
    with create_daemon() as daemon:
        yield daemon


def test_stored_words_survive_a_kill_and_add_to_those_of_the_file(daemon, speech):
    daemon.client.add_words("QuickBrown = quick brown")
    daemon.stop(signal.SIGKILL)
    events = daemon.start().listen("talk", partials=False)
    with daemon.client.open_stream("talk") as sender:
        words = normalize_text(send_utterance(sender, events, speech.fox).text).split()
    assert {"quickbrown", "doggo"} <= set(words)
    daemon.client.remove_words("QuickBrown")


def test_language_model_changes_the_spelling_in_an_open_stream_under_fast(speech):
    """Only `fast` takes a word's case from the language model, which makes the reload visible."""
    with create_daemon("fast") as daemon, daemon.client.open_stream("talk") as sender:
        events = daemon.listen("talk", partials=False)
        assert " over " in send_utterance(sender, events, speech.fox).text
        with expect_reload(daemon):
            (daemon.directory / "tale.arpa").write_text(
                build_unigram_arpa("the quick brown fox jumps OVER lazy")
            )
        assert " OVER " in send_utterance(sender, events, speech.fox).text


def test_language_model_words_and_grammar_change_under_an_open_stream(daemon, speech):
    events, grammar = daemon.listen("talk"), daemon.directory / "tale.txt"
    with daemon.client.open_stream("talk") as sender:
        assert "lazy Doggo" in send_utterance(sender, events, speech.fox).text
        with expect_reload(daemon):
            (daemon.directory / "tale.arpa").write_text(
                build_unigram_arpa("the quick brown fox jumps over lazy")
            )
            (daemon.directory / "words.txt").write_text("")
        assert normalize_text(send_utterance(sender, events, speech.fox).text).endswith(
            " over the lazy dog"
        )

        grammar.write_text("yes\nno")
        with expect_reload(daemon):
            daemon.config_path.write_text(NEVER_OVERLOADED + 'recognizer.grammar = "tale.txt"')
            daemon.process.send_signal(signal.SIGHUP)
        assert send_utterance(sender, events, speech.fox).rejected

        with expect_reload(daemon):
            grammar.write_text("yes\nthe quick brown fox jumps over the lazy dog")
        grammar.write_text("#JSGF V1.0;\npublic <a> = (;")
        assert read_until(events, lambda event: event.type == "warning")[-1].code == "reload_failed"
        assert "tale.txt line 2" in daemon.log
        assert "brown fox" in send_utterance(sender, events, speech.fox).text
    assert daemon.log.count("reload failed") == 1


def test_commands_only_daemon_downloads_nothing_and_loads_a_new_command(speech, tmp_path):
    directory, enrollment_sample = tmp_path / "commands", speech.fox[:48_000]
    env = {"HF_HOME": str(tmp_path / "hub"), "HF_HUB_OFFLINE": "1"}
    with Daemon("--commands", directory, "--commands-only", env=env) as daemon:
        events = daemon.listen("talk")
        with daemon.client.open_stream("talk") as sender:
            assert send_utterance(sender, events, enrollment_sample).rejected
            with edit_store(directory) as store:
                store.commands["fox"] = (
                    enrollment_sample,
                    enrollment_sample[640:],
                    enrollment_sample[:-640],
                )
            assert refresh_daemon(daemon).commands == ("fox",)
            final = send_utterance(sender, events, enrollment_sample)
        assert (final.command, final.words, final.rejected) == ("fox", (), False)
        with open(f"/proc/{daemon.process.pid}/maps") as maps:  # noqa: PTH123
            assert "kiku/models" not in maps.read()
