import concurrent.futures
import itertools
import json
import resource

import pytest

from kiku.clients import ClientError
from kiku.clients.requests import AddWords, RemoveWords
from kiku.daemon.words import vocabulary
from kiku.daemon.words.word_store import WordStore, get_state_directory
from kiku.decoder import ModelError
from kiku.decoder.custom.words.entries import WordEntry
from support.daemons import clear_stored_words, get_final_texts, read_until_word, send_utterance

FOX = "QuickBrown = quick brown"


@pytest.fixture
def daemon(daemon):
    yield daemon
    clear_stored_words(daemon)


def test_word_applies_from_the_next_utterance_until_it_is_removed(daemon, speech):
    events = daemon.listen("talk")
    with daemon.client.open_stream("talk") as sender:
        sender.write(speech.fox[:64_000])
        read_until_word(events, "brown")
        assert daemon.client.add_words([FOX, "Nguyen"]) == []
        assert "quick brown fox" in send_utterance(sender, events, speech.fox[64_000:]).text
        assert "QuickBrown fox" in send_utterance(sender, events, speech.fox).text
        daemon.client.remove_words("quickbrown")
        assert "quick brown fox" in send_utterance(sender, events, speech.fox).text
    assert daemon.client.list_words() == ["Nguyen"]


def test_word_stored_for_one_stream_name_applies_only_to_it(daemon, speech):
    assert daemon.run_command("words", "add", FOX, "--stream", "ward").returncode == 0
    assert "QuickBrown fox" in get_final_texts(daemon.decode("ward", speech.fox))[0]
    assert "quick brown fox" in get_final_texts(daemon.decode("hall", speech.fox))[0]
    assert (daemon.client.list_words(), daemon.client.list_words("ward")) == ([], [FOX])


def test_unpronounceable_word_is_reported_each_time_and_kept(daemon):
    for _ in range(2):
        [message] = daemon.client.add_words(["☃", "Nguyen"])
        assert "☃" in message
    assert daemon.client.add_words("☃ = snow man") == []
    assert daemon.client.list_words() == ["☃ = snow man", "Nguyen"]


def test_stored_words_stay_intact_on_a_full_disk(daemon):
    daemon.client.add_words("Nguyen")
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        with pytest.raises(ClientError, match="nothing is changed"):
            daemon.client.add_words("Jarvis")
    finally:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    assert daemon.client.list_words() == ["Nguyen"]
    assert [path.name for path in (daemon.directory / "state").iterdir()] == ["words.json"]


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_STATE_DIR", str(tmp_path))
    return WordStore()


def test_concurrent_writers_lose_no_word(store):
    def add_word(index):
        with WordStore().edit_words() as stored:
            vocabulary.add_words(stored, AddWords(words=f"word{index}"))

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(add_word, range(24)))
    assert len(store.read_words()[""].words) == 24


def test_removing_many_words_takes_linear_time(monkeypatch):
    stored, lines, key_counter = {}, "\n".join(f"word{n}" for n in range(300)), itertools.count()
    vocabulary.add_words(stored, AddWords(words=f"{lines}\nNguyen"))
    key = WordEntry.key.fget
    monkeypatch.setattr(
        WordEntry, "key", property(lambda entry: (next(key_counter), key(entry))[1])
    )
    vocabulary.remove_words(stored, RemoveWords(words=lines))
    assert stored[""].words == (WordEntry("Nguyen"),)
    assert next(key_counter) < 10 * 300


def test_version_1_file_round_trips(store):
    entry = {"text": "C#", "sounds_like": ["see sharp"], "boost": 1.5}
    learned = {"v": 1, "units": {"0123abcd": {"three": {"sree": 0.5}}}}
    document = {
        "version": 1,
        "streams": {"": {"words": [entry]}, "会議": {"words": [], "pronunciations": learned}},
    }
    store.path.write_text(json.dumps(document))
    with store.edit_words() as stored:
        assert vocabulary.list_words(stored, None).words == ("C# = see sharp :1.5",)
    assert json.loads(store.path.read_text()) == document


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": 2}', "newer kiku"),
        ('{"version": 1, "str', "damaged"),
        ('{"version": 1, "streams": {"": {"words": [{"text": 7}]}}}', "damaged"),
        ("[]", "damaged"),
    ],
)
def test_unreadable_file_is_refused_and_left_unchanged(store, text, cause):
    store.path.write_text(text)
    with pytest.raises(ModelError, match=cause), store.edit_words():
        pass
    assert store.path.read_text() == text


def test_state_directory_precedence_is_kiku_then_systemd_then_xdg(monkeypatch):
    variables = {"KIKU_STATE_DIR": "/a/kiku", "STATE_DIRECTORY": "/b/kiku", "XDG_STATE_HOME": "/c"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for name, expected in zip(variables, ("/a/kiku", "/b/kiku", "/c/kiku"), strict=True):
        assert str(get_state_directory()) == expected
        monkeypatch.delenv(name)
