import asyncio
from types import SimpleNamespace

from kiku.daemon.streams import draining


def create_stream():
    decoder = SimpleNamespace(decoded_s=0.0)
    return SimpleNamespace(task=SimpleNamespace(decoder=decoder, pending_final_count=0))


async def test_progress_resets_the_stall_timeout(monkeypatch):
    monkeypatch.setattr(draining, "_STALL_TIMEOUT_S", 0.1)
    stream = create_stream()
    waiting = asyncio.create_task(draining.wait_until_drained([stream], asyncio.Event(), None))
    for _ in range(30):
        stream.task.decoder.decoded_s += 1
        await asyncio.sleep(0.01)
    assert not waiting.done()
    assert await waiting == "decoding made no progress for 0.1 s"


async def test_duplicate_of_the_first_signal_is_ignored():
    streams, stop = [create_stream()], asyncio.Event()
    stop.set()
    asyncio.get_running_loop().call_later(0.2, streams.clear)
    assert await draining.wait_until_drained(streams, stop, None) is None
