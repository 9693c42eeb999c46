"""Pipecat transcribes a recorded call with its stock Deepgram service, pointed at kiku.

pip install 'pipecat-ai[deepgram]'
kiku serve --api 127.0.0.1:8000 &
python pipecat_call.py CALL.wav [PORT]
"""

import asyncio
import sys
import wave

from loguru import logger
from pipecat.frames.frames import EndFrame, Frame, InputAudioRawFrame, TranscriptionFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
from pipecat.services.deepgram.stt import DeepgramSTTService
from pipecat.workers.runner import WorkerRunner

FRAME_S = 0.02
TRAILING_SILENCE_S = 5
"""Appended because Pipecat disconnects without waiting for the last final."""


class Printer(FrameProcessor):
    """Prints transcripts, where a bot would pass them to its language model."""

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, TranscriptionFrame):
            print(frame.text, flush=True)
        await self.push_frame(frame, direction)


async def send_audio(worker: PipelineWorker, audio: bytes, rate: int) -> None:
    """Queue `audio` in real time, as a telephony transport would."""
    audio += bytes(2 * rate * TRAILING_SILENCE_S)
    frame_bytes = 2 * round(rate * FRAME_S)
    for start in range(0, len(audio), frame_bytes):
        await worker.queue_frame(InputAudioRawFrame(audio[start : start + frame_bytes], rate, 1))
        await asyncio.sleep(FRAME_S)
    await worker.queue_frame(EndFrame())


async def main(path: str, port: str = "8000") -> None:
    with wave.open(path) as call:
        if (call.getnchannels(), call.getsampwidth()) != (1, 2):
            sys.exit(f"{path} must be mono, with 16-bit samples")
        rate, audio = call.getframerate(), call.readframes(call.getnframes())

    # This is the one line that differs from a bot that uses Deepgram.
    stt = DeepgramSTTService(api_key="unused", base_url=f"ws://127.0.0.1:{port}")

    params = PipelineParams(audio_in_sample_rate=rate)
    worker = PipelineWorker(Pipeline([stt, Printer()]), params=params)
    runner = WorkerRunner()
    await runner.add_workers(worker)
    await asyncio.gather(runner.run(), send_audio(worker, audio, rate))


logger.remove()
logger.add(sys.stderr, level="WARNING")
asyncio.run(main(*sys.argv[1:]))
