"""The requests of Bazarr's Whisper provider: bare samples in the form field `audio_file`."""

import httpx
import numpy as np

from kiku.dsp.audio_reader import read_audio
from kiku.training.data_directory import read_data_directory
from support.daemons import TIMEOUT_S


def post_samples(daemon, path, samples, **parameters):
    return httpx.post(
        f"http://127.0.0.1:{daemon.port}{path}",
        params={"encode": "false", **parameters},
        files={"audio_file": (32767 * samples).astype("<i2").tobytes()},
        timeout=TIMEOUT_S,
    )


def test_asr_returns_subtitles_and_rejects_translation(daemon, sample):
    samples, options = read_audio(sample), {"language": "en", "output": "srt"}
    response = post_samples(daemon, "/asr", samples, task="transcribe", video_file="a", **options)
    assert response.text.startswith("1\n00:00:00,") and "quick brown fox" in response.text
    response = post_samples(daemon, "/asr", samples, task="translate", **options)
    assert response.status_code == 400 and "only transcribes" in response.text


def test_language_is_detected_after_a_silent_opening(daemon, corpora):
    silence = np.zeros(40 * 16_000, np.float32)
    german = read_audio(read_data_directory(corpora / "languages" / "de")[1].path)
    response = post_samples(daemon, "/detect-language", np.append(silence, german))
    assert response.json() == {"detected_language": "german", "language_code": "de"}
    assert post_samples(daemon, "/detect-language", silence).json()["language_code"] == "und"
