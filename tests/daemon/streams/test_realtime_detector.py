import time

import pytest

from kiku.daemon.streams.realtime_detector import RealtimeDetector


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_pipe_with_an_initial_backlog_becomes_live(clock):
    detector = RealtimeDetector(None)
    for _ in range(8):
        detector.record_arrival(0.5, was_idle=False)
    assert not detector.is_live
    for _ in range(8):
        clock[0] += 0.5
        detector.record_arrival(0.5, was_idle=True)
    assert detector.is_live


def test_fast_pipe_is_a_batch_stream_even_if_the_decoder_keeps_up(clock):
    detector = RealtimeDetector(None)
    for index in range(100):
        clock[0] += 0.1
        detector.record_arrival(0.5, was_idle=True)
        assert detector.is_live == (index < 4)


def test_live_sender_stays_live_and_lags_when_decoding_falls_behind(clock):
    detector = RealtimeDetector(None)
    for _ in range(10):
        detector.record_arrival(0.5, was_idle=False)
        clock[0] += 0.5
    detector.trim_arrivals(3.0)
    assert (detector.is_live, detector.get_wait_s()) == (True, 3.0)
