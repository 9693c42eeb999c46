import pytest
from wyoming.asr import Transcribe
from wyoming.audio import AudioStop
from wyoming.info import Describe, Info

from kiku.clients import ClientError
from kiku.decoder import ModelError, Recognizer
from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.whisper.cache_path import get_whisper_directory_name
from kiku.decoder.text.languages import PARAKEET_LANGUAGES
from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from support.caches import block_hub, link_models
from support.daemons import filter_finals, get_final_texts, read_until_end, send_utterance
from support.gateways import WyomingClient, create_gateway_daemon
from support.recordings import encode_pcm16


@pytest.fixture(scope="module")
def multilingual_daemon(tmp_path_factory):
    """A daemon restricted to English, with only Parakeet in its cache."""
    link_models(cache := tmp_path_factory.mktemp("cache"), "balanced")
    with (
        block_hub(cache) as (env, _),
        create_gateway_daemon("recognizer.language = 'en-GB'", env=env) as daemon,
    ):
        daemon.cache = cache
        yield daemon


@pytest.fixture(scope="module")
def get_clip_path(corpora):
    return lambda language: read_data_directory(corpora / "languages" / language)[0].path


def get_wyoming_languages(daemon):
    with WyomingClient(daemon) as client:
        client.send_events(Describe())
        return Info.from_event(client.receive_event()).asr[0].models[0].languages


def test_stream_language_overrides_the_default_until_it_is_cleared(
    multilingual_daemon, get_clip_path
):
    german = encode_pcm16(read_audio(get_clip_path("de")))
    # The clip ends with a noise, which may get an empty final.
    events = (event for event in multilingual_daemon.listen("talk") if getattr(event, "text", ""))
    with multilingual_daemon.client.open_stream("talk", language="auto", partials=False) as sender:
        final = send_utterance(sender, events, german)
        assert final.language == "de" and "Fahrrad" in final.text
        sender.configure(language="")
        assert send_utterance(sender, events, german).language == "en"
        sender.configure(language="de_AT")
        sender.configure(words="Kiku")
        assert send_utterance(sender, events, german).language == "de"


def test_wyoming_applies_the_requested_language(multilingual_daemon, get_clip_path):
    with WyomingClient(multilingual_daemon) as client:
        client.send_events(Transcribe(language="de-DE"))
        transcript = client.transcribe_audio(encode_pcm16(read_audio(get_clip_path("de"))))[-2].data
        assert transcript["language"] == "de" and "Fahrrad" in transcript["text"]
        client.send_events(Transcribe(language="xx"), AudioStop())
        assert client.receive_event().data["code"] == "bad_language"


def test_a_language_of_whisper_is_refused_until_it_has_been_pulled(
    multilingual_daemon, get_clip_path
):
    assert get_wyoming_languages(multilingual_daemon) == list(PARAKEET_LANGUAGES)
    refused = multilingual_daemon.run_command("send", get_clip_path("ja"), "--language", "ja")
    assert refused.returncode == 1 and "kiku models pull --language ja" in refused.stderr

    assert multilingual_daemon.run_command("models", "pull", "--language", "ja").returncode == 0
    directory = f"models/{get_whisper_directory_name()}"
    (multilingual_daemon.cache / directory).symlink_to(get_cache_directory() / directory)
    [final] = filter_finals(
        multilingual_daemon.decode(
            "talk", encode_pcm16(read_audio(get_clip_path("ja"))), language="ja"
        )
    )
    assert final.language == "ja" and "荷物" in final.text
    assert "ja" in get_wyoming_languages(multilingual_daemon)


def test_refused_language_leaves_the_stream_unchanged(daemon, speech):
    language, cause = "xx", "one of: af, am"
    with pytest.raises(ClientError, match=cause) as raised:
        daemon.client.open_stream("talk", language=language)
    assert raised.value.code == "bad_language"
    events = daemon.listen("talk", partials=False)
    with daemon.client.open_stream("talk", language="en-US") as sender:
        with pytest.raises(ClientError, match=cause):
            sender.configure(language=language)
        assert "fox" in send_utterance(sender, events, speech.fox).text


def test_a_stream_without_partials_gets_the_same_finals(daemon, speech):
    published, streams = daemon.subscribe(), []
    for flags in ([], ["--no-partials"]):
        assert daemon.run_command("send", "-", "--raw", *flags, input=speech.fox).returncode == 0
        streams.append(read_until_end(published))
    assert [any(event.type == "partial" for event in each) for each in streams] == [True, False]
    assert get_final_texts(streams[0]) == get_final_texts(streams[1]) != []


def test_each_stream_of_a_recognizer_may_have_a_language(get_clip_path, fast_recognizer):
    recognizer = Recognizer(language="en")
    results = [
        next(recognizer.transcribe(get_clip_path("de"), language=each)) for each in (None, "de")
    ]
    assert [final.language for final in results] == ["en", "de"]
    with pytest.raises(ValueError, match="its code is de"):
        recognizer.stream(language="German")
    with pytest.raises(ModelError, match="use the balanced profile"):
        fast_recognizer.stream(language="ja")
