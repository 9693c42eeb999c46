import asyncio
import shutil
import tracemalloc
from types import SimpleNamespace

import pytest

from kiku.daemon.gateways.read_ahead import ReadAheadQueue

MESSAGE_COUNT = 400


def build_message(index):
    return f"{index}é" if index % 3 == 0 else index.to_bytes(2) * 75_000


class Source:
    """40 MB of messages, and then a lost connection."""

    def __init__(self):
        self.read_count = 0
        self.exhausted = asyncio.Event()

    async def receive_message(self):
        await asyncio.sleep(0)
        if self.read_count == MESSAGE_COUNT:
            self.exhausted.set()
            raise ConnectionResetError
        self.read_count += 1
        return build_message(self.read_count - 1)


async def assert_all_messages_in_order(queue):
    for index in range(MESSAGE_COUNT):
        assert await queue.get_message() == build_message(index)
    with pytest.raises(ConnectionResetError):
        await queue.get_message()


async def test_a_backlog_is_read_in_bounded_memory_and_delivered_in_order():
    source = Source()
    tracemalloc.start()
    try:
        with ReadAheadQueue(source.receive_message, 10**9) as queue:
            await asyncio.wait_for(source.exhausted.wait(), 60)
            await assert_all_messages_in_order(queue)
        assert tracemalloc.get_traced_memory()[1] < 8_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("directory", "max_total_bytes"), [(".", 3_000_000), ("missing", 10**9)])
async def test_reading_pauses_when_the_file_cannot_grow(
    monkeypatch, tmp_path, directory, max_total_bytes
):
    monkeypatch.setenv("TMPDIR", str(tmp_path / directory))
    source = Source()
    with ReadAheadQueue(source.receive_message, max_total_bytes) as queue:
        await asyncio.sleep(0.5)
        assert source.read_count < 50
        await assert_all_messages_in_order(queue)


async def test_queues_share_one_limit_and_release_their_part_of_it():
    max_total_bytes = 42_000_000
    first, second, third = Source(), Source(), Source()
    with ReadAheadQueue(first.receive_message, max_total_bytes) as first_queue:
        await asyncio.wait_for(first.exhausted.wait(), 60)
        with ReadAheadQueue(second.receive_message, max_total_bytes) as second_queue:
            await asyncio.sleep(0.5)
            assert second.read_count < 50
            await assert_all_messages_in_order(second_queue)
        await assert_all_messages_in_order(first_queue)
        with ReadAheadQueue(third.receive_message, max_total_bytes):
            await asyncio.wait_for(third.exhausted.wait(), 60)


async def test_reading_pauses_before_the_disk_is_full(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**11, free=10**9))
    source = Source()
    with ReadAheadQueue(source.receive_message, 10**9) as queue:
        await asyncio.sleep(0.5)
        assert source.read_count < 50
        await assert_all_messages_in_order(queue)
