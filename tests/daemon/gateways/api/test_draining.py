import signal
import time

from support.api import create_api_daemon, fetch_json
from support.daemons import TIMEOUT_S, find_free_port, wait_until
from support.recordings import make_wav


def test_draining_waits_for_an_upload_that_is_still_arriving(speech):
    audio = make_wav(speech.fox)
    with create_api_daemon(f'health.address = "127.0.0.1:{find_free_port()}"') as daemon:

        def generate_body():
            yield audio[:1000]
            daemon.process.send_signal(signal.SIGTERM)
            wait_until(lambda: "draining" in daemon.log)
            time.sleep(5)  # A daemon without clients stops after 3 s.
            yield audio[1000:]

        status, response = fetch_json(daemon, "POST", "/v1/listen", generate_body())
        assert status == 200
        assert "fox" in response["results"]["channels"][0]["alternatives"][0]["transcript"]
        assert daemon.process.wait(TIMEOUT_S) == 0
