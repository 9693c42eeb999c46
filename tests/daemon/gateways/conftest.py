import pytest

from support.daemons import wait_until
from support.gateways import create_gateway_daemon


@pytest.fixture(scope="session")
def running_daemon():
    config = """
    limits = {max_streams = 3, max_queued_s = 4}
    vosk.origins = ["https://app.example.org"]
    """
    with create_gateway_daemon(config) as daemon:
        yield daemon


@pytest.fixture
def daemon(running_daemon):
    wait_until(lambda: not running_daemon.client.status()["streams"])
    log_length = len(running_daemon.log)
    yield running_daemon
    assert "Traceback" not in running_daemon.log[log_length:]


@pytest.fixture(scope="session")
def sentences(default_recognizer, sample):
    """The texts of the finals that `kiku transcribe` gives for the sample."""
    texts = [final.text for final in default_recognizer.transcribe(sample)]
    assert len(texts) == 2 and "fox" in texts[0]
    return texts
