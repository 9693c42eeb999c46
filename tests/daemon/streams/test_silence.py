"""A silent live stream is decoded on the event loop."""

import asyncio

import numpy as np

from kiku.daemon.streams.audio_input import AudioInput
from kiku.decoder.options import StreamOptions
from kiku.decoder.pipeline.online_stream import OnlineStream
from kiku.dsp.pcm import RawFormat


async def test_messages_of_one_batch_pass_the_energy_gate_together(default_recognizer):
    dispatch_requests = []
    decoder = OnlineStream(default_recognizer._models, StreamOptions())
    audio = AudioInput(
        decoder,
        RawFormat(),
        live=True,
        max_queued_s=30,
        request_dispatch=lambda: dispatch_requests.append(True),
        on_progress=lambda: None,
    )
    audio.record_progress(has_work=False)
    for message_count, expected_s in ((1, 0.02), (15, 0.02), (5, 0.42)):
        for _ in range(message_count):
            audio.write_bytes(np.zeros(320, "<i2").tobytes())
        await asyncio.sleep(0)
        assert decoder.audio_time == expected_s
    assert not dispatch_requests
