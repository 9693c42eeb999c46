"""Speech in a language that Parakeet lacks, with no language named, and both real models."""

import itertools

import numpy as np
import pytest

from kiku.decoder.models.whisper.model import load_whisper
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.offline_stream import OfflineStream
from kiku.dsp.audio_reader import read_audio
from kiku.dsp.resampling import SAMPLE_RATE
from kiku.training.data_directory import read_data_directory
from kiku.training.fitting.decoding import run_stream
from support.caches import block_hub, link_models
from support.programs import run_kiku

DOUBTFUL_TURKISH = "tr-19205851"
"""Parakeet suspects another language, but not enough for a download."""


@pytest.fixture(scope="module")
def find_clip(corpora):
    def find_clip(set_name, prefix):
        clips = read_data_directory(corpora / set_name)
        return next(clip.path for clip in clips if clip.id.startswith(prefix))

    return find_clip


@pytest.fixture(scope="module")
def cached_whisper():
    return load_whisper()


def create_jobs(recognizer, samples, language=None):
    models = recognizer._get_models(language, None, None, None)
    return list(run_stream(OfflineStream(models, StreamOptions()), samples))


@pytest.mark.usefixtures("cached_whisper")
def test_japanese_gets_its_text_custom_words_and_speakers(default_recognizer, find_clip):
    path = find_clip("languages/ja", "ja008-20120683")
    [final] = default_recognizer.transcribe(path, words="BEEF = 牛肉", speakers="auto")
    assert (final.language, final.unknown_language) == ("ja", False)
    assert "BEEFの" in final.text
    assert {word.speaker for word in final.words} == {0}


@pytest.mark.usefixtures("cached_whisper")
def test_false_alarm_keeps_the_words_of_parakeet(default_recognizer, find_clip):
    [job] = create_jobs(default_recognizer, read_audio(find_clip("children", "001450109")))
    transcript = job.final_pass.compute_transcript()
    alarm = transcript._replace(unknown_language=True, unknown_language_log_odds=1.0)
    fallback = default_recognizer._get_models(None, None, None, None).fallback
    revised = fallback.revise_transcript(alarm, job.segment, job.previous_samples, 0, lambda: None)
    assert revised.words == transcript.words != ()
    assert (revised.language, revised.unknown_language) == (transcript.language, False)


@pytest.mark.parametrize("clip_id", ["ar-19376252", "fa-19899134", "id-19338295"])
def test_short_speech_and_speech_with_fluent_wrong_text_reach_whisper(
    default_recognizer, find_clip, clip_id
):
    job, *_ = create_jobs(default_recognizer, read_audio(find_clip("more-languages", clip_id)))
    assert job.final_pass.compute_transcript().unknown_language


@pytest.mark.usefixtures("cached_whisper")
def test_the_text_decides_between_languages_that_whisper_confuses(default_recognizer, find_clip):
    finals = default_recognizer.transcribe(find_clip("more-languages", "ta-19305378"))
    assert [final.language for final in finals] == ["ta"]


def test_named_language_never_reaches_whisper(default_recognizer, find_clip):
    jobs = create_jobs(default_recognizer, read_audio(find_clip("languages/ja", "ja002")), "en")
    assert {(job.run_fast_part(), job.compute_final().language) for job in jobs} == {(False, "en")}


def test_long_recording_is_cut_into_utterances_that_cover_its_speech(default_recognizer, corpora):
    clips = [read_audio(each.path) for each in read_data_directory(corpora / "languages/ja")[1:9]]
    jobs = create_jobs(default_recognizer, np.concatenate(clips))
    segments = [job.segment for job in jobs if job.run_fast_part()]
    assert max(len(segment.samples) for segment in segments) < 17 * SAMPLE_RATE
    starts = itertools.accumulate(map(len, clips), initial=0)
    for start, clip in zip(starts, clips, strict=False):
        loud_times_s = (start + np.flatnonzero(np.abs(clip) > np.abs(clip).max() / 3)) / SAMPLE_RATE
        is_covered = [(s.start_s <= loud_times_s) & (loud_times_s < s.end_s) for s in segments]
        assert np.any(is_covered, axis=0).all()


def test_only_strong_evidence_starts_a_download_and_its_failure_loses_nothing(find_clip, tmp_path):
    link_models(tmp_path, "balanced")
    chinese = [find_clip("languages/zh", prefix) for prefix in ("zh-CN034", "zh-CN046")]
    with block_hub(tmp_path) as (env, _):
        doubtful = run_kiku("transcribe", find_clip("more-languages", DOUBTFUL_TURKISH), env=env)
        certain = run_kiku("transcribe", *chinese, env=env)
    assert doubtful.stdout.strip() and "fetching" not in doubtful.stderr
    assert certain.returncode == 0 and len(certain.stdout.splitlines()) == 2
    assert certain.stderr.count("fetching openai/whisper-small") == 1
    assert "cannot fetch" in certain.stderr and "kiku models pull --language" in certain.stderr


def test_only_speech_is_context_for_the_language_of_the_next_utterance(
    default_recognizer, corpora, sample
):
    music = read_audio(corpora / "music" / "brahms.flac")[: 2 * SAMPLE_RATE]
    stream = OfflineStream(default_recognizer._get_models(None, None, None, None), StreamOptions())
    for samples in (music, read_audio(sample)[:28000]):
        stream.push_samples(samples)
        stream.force_final()
    jobs = list(run_stream(stream, music))
    assert jobs[1].compute_final().words and not len(jobs[1].previous_samples)
    assert len(jobs[-1].previous_samples)
