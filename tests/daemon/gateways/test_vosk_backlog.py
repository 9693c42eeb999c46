import json

from websockets.sync.client import connect

from support.faulty_daemon import FAULTY_KIKU
from support.gateways import EOF, create_gateway_daemon, split_chunks


def test_a_ping_is_answered_ahead_of_queued_audio(speech):
    messages = split_chunks(speech.fox + bytes(3_000_000), 32_000)
    with (
        create_gateway_daemon(program=FAULTY_KIKU) as daemon,
        connect(f"ws://127.0.0.1:{daemon.ports['vosk']}", max_queue=None) as connection,
    ):
        with daemon.block_stage("steps"):
            for message in messages:
                connection.send(message)
            assert connection.ping().wait(30)
        connection.send(EOF)
        replies = list(map(json.loads, connection))
    assert len(replies) == len(messages) + 1
    assert any("fox" in reply.get("text", "") for reply in replies)
