import contextlib
import http.client
import socket
import struct
import time

from prometheus_client.parser import text_string_to_metric_families

from support.daemons import read_until_end


def scrape_metrics(daemon, path="/metrics"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", daemon.metrics_port)) as server:
        server.request("GET", path)
        text = server.getresponse().read().decode()
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_metrics_count_streams_audio_and_finals(daemon, speech):
    before = scrape_metrics(daemon)
    with daemon.client.open_stream("counted") as sender:
        sender.write(speech.fox)
        assert scrape_metrics(daemon)["kiku_streams",] == 1
    after = scrape_metrics(daemon)
    assert after["kiku_ready",] == 1
    assert after["kiku_events_total", "final"] == before["kiku_events_total", "final"] + 1
    audio = ("kiku_audio_seconds_total",)
    assert round(after[audio] - before[audio], 2) == 3.2


def test_latency_histograms_count_the_results_of_live_streams_only(daemon, speech):
    before = scrape_metrics(daemon)
    daemon.decode("recording", speech.fox, live=False)
    subscription, start_time = daemon.subscribe(), time.monotonic()
    daemon.decode("live", speech.fox, live=True)
    events = read_until_end(subscription)
    elapsed_s, after = time.monotonic() - start_time, scrape_metrics(daemon)
    for event_type in ("partial", "final"):
        count, total_s = (
            after[f"kiku_{event_type}_latency_seconds_{field}",]
            - before[f"kiku_{event_type}_latency_seconds_{field}",]
            for field in ("count", "sum")
        )
        assert count == sum(event.type == event_type for event in events) > 0
        assert 0.005 < total_s / count < elapsed_s


def test_resets_and_bad_requests_leave_no_traceback(daemon):
    log_offset = len(daemon.log)
    for request in (b"", b"GET /metr", b"GET /metrics HTTP/1.0\r\n\r\n", b"\xff\x00\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", daemon.metrics_port)) as peer:
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            peer.sendall(request)
    assert scrape_metrics(daemon, "/metrics?name[]=kiku_ready") == {("kiku_ready",): 1}
    assert "Traceback" not in daemon.log[log_offset:]
