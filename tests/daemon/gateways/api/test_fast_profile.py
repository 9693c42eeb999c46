"""Options that the `fast` profile does not support are rejected by name."""

import pytest
from openai import BadRequestError

from support.api import create_api_daemon, fetch_json
from support.recordings import make_wav


@pytest.fixture(scope="module")
def running_daemon():
    with create_api_daemon(profile="fast") as daemon:
        yield daemon


@pytest.mark.parametrize("query", ["language=de", "diarize=true"])
def test_deepgram_s_error_names_the_option(daemon, speech, query):
    status, response = fetch_json(daemon, "POST", f"/v1/listen?{query}", make_wav(speech.fox))
    assert (status, response["err_code"]) == (400, "INVALID_QUERY_PARAMETER")
    assert response["err_msg"].startswith(query.partition("=")[0] + ":")


@pytest.mark.parametrize(
    ("name", "value"), [("language", "de"), ("response_format", "diarized_json")]
)
def test_openai_s_error_names_the_option(openai, speech, name, value):
    with pytest.raises(BadRequestError) as raised:
        openai.audio.transcriptions.create(
            file=("a.wav", make_wav(speech.fox)), model="any", **{name: value}
        )
    assert raised.value.param == name
