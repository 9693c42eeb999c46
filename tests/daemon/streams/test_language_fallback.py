"""A daemon's streams in a language that Parakeet lacks, with no language named."""

from kiku.decoder.models.cache import get_cache_directory
from kiku.decoder.models.whisper.cache_path import get_whisper_directory_name
from kiku.decoder.models.whisper.model import load_whisper
from kiku.dsp.audio_reader import read_audio
from support.caches import block_hub, link_models
from support.daemons import (
    NEVER_OVERLOADED,
    Daemon,
    filter_finals,
    get_final_texts,
    read_until,
    read_until_end,
    wait_until,
)
from support.faulty_daemon import FAULTY_KIKU
from support.recordings import encode_pcm16


def test_whisper_is_used_once_pulled_and_delays_no_other_stream(corpora, speech, tmp_path):
    japanese = encode_pcm16(read_audio(corpora.parent / "faults" / "japanese.flac"))
    link_models(tmp_path, "balanced")
    config = NEVER_OVERLOADED + "limits.workers = 1"
    with (
        block_hub(tmp_path) as (env, _),
        Daemon(config=config, program=FAULTY_KIKU, env=env) as daemon,
    ):
        before_pull = daemon.decode("before", japanese, partials=False)
        [warning] = [event for event in before_pull if event.type == "warning"]
        assert warning.code == "unknown_language" and "kiku models pull" in warning.message
        assert not (tmp_path / "downloads").exists()

        load_whisper()
        directory = f"models/{get_whisper_directory_name()}"
        (tmp_path / directory).symlink_to(get_cache_directory() / directory)
        events = daemon.listen("after")
        with (
            daemon.client.open_stream("after", partials=False) as sender,
            daemon.block_stage("fallback"),
        ):
            sender.write(japanese)
            sender.flush()
            read_until(events, lambda event: event.type == "speech_end")
            english = daemon.decode("english", speech.fox, partials=False)
            assert "fox" in get_final_texts(english)[0]
        after_pull = read_until_end(events)
    assert {final.language for final in filter_finals(after_pull) if final.text} == {"ja"}
    assert "warning" not in {event.type for event in after_pull}


def test_a_final_that_waits_for_whisper_counts_as_lag(corpora):
    japanese = encode_pcm16(read_audio(corpora.parent / "faults" / "japanese.flac"))
    load_whisper()
    with (
        Daemon(config=NEVER_OVERLOADED + "limits.workers = 1", program=FAULTY_KIKU) as daemon,
        daemon.block_stage("fallback"),
    ):
        events = daemon.listen("live")
        sender = daemon.client.open_stream("live", live=True, partials=False)
        for _ in range(2):
            sender.write(japanese)
            sender.flush()
            read_until(events, lambda event: event.type == "speech_end")
        lag_s = daemon.client.status()["lag_s"]
        wait_until(lambda: daemon.client.status()["lag_s"] > lag_s + 5)
