from kiku.daemon.gateways.realtime_detector import ClientRealtimeDetector


class SimulatedClient:
    """A client that waits for the reply to each 0.25 s message."""

    def __init__(self):
        self.detector, self.now = ClientRealtimeDetector(), 0.0

    def send_messages(self, message_count, *, reply_s, client_s):
        """Return `is_live` after each message."""
        live_flags = []
        for _ in range(message_count):
            self.detector.record_arrival(0.25, self.now, was_idle=True)
            self.detector.ready_time = self.now + reply_s
            self.now += reply_s + client_s
            live_flags.append(self.detector.is_live)
        return live_flags


def test_a_batch_client_is_not_live_when_the_daemon_is_slow():
    client = SimulatedClient()
    client.send_messages(16, reply_s=0.125, client_s=0.001)
    assert not any(client.send_messages(100, reply_s=2, client_s=0.001))


def test_a_live_client_stays_live_in_the_burst_after_a_stall():
    client = SimulatedClient()
    assert all(client.send_messages(40, reply_s=0.05, client_s=0.2))
    assert all(
        client.send_messages(1, reply_s=0, client_s=3)
        + client.send_messages(12, reply_s=0, client_s=0)
    )


def test_a_client_that_began_with_a_backlog_becomes_live():
    client = SimulatedClient()
    assert not client.send_messages(40, reply_s=0.02, client_s=0)[-1]
    assert client.send_messages(80, reply_s=0.05, client_s=0.2)[-1]
