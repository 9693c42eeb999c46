import pytest

from support.api import (
    create_api_daemon,
    create_deepgram_client,
    create_openai_client,
    normalize_text,
)
from support.faulty_daemon import FAULTY_KIKU


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(scope="session")
def running_daemon():
    config = """
    limits = {max_streams = 3, max_queued_s = 4, sender_timeout_s = 3}
    api.max_upload_mb = 40
    """
    with create_api_daemon(config, program=FAULTY_KIKU) as daemon:
        yield daemon


@pytest.fixture(scope="session")
def plain_sentences(sentences):
    return list(map(normalize_text, sentences))


@pytest.fixture
def openai(daemon):
    with create_openai_client(daemon) as client:
        yield client


@pytest.fixture
def deepgram(daemon):
    return create_deepgram_client(daemon).listen.v1
