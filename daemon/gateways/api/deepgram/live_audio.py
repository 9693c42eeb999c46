"""Decodes the WebSocket's binary messages: raw PCM, Opus packets, or chunks of a container."""

import dataclasses

import av

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.channels import ChannelStreams
from kiku.daemon.gateways.api.container_decoder import ContainerDecoder
from kiku.daemon.gateways.api.deepgram.query import HEADERLESS_ADVICE, Query
from kiku.daemon.gateways.wav_headers import WavHeaderStripper
from kiku.daemon.logs import log
from kiku.dsp.errors import AudioError
from kiku.dsp.format_detection import WAV, detect_container
from kiku.dsp.pcm import RawFormat
from kiku.dsp.resampling import SAMPLE_RATE

_OPUS = RawFormat(48_000, 1, "f32le")


class LiveAudio:
    def __init__(self, query: Query, channels: ChannelStreams) -> None:
        self.duration_s = 0.0
        self._query = query
        self._channels = channels
        self._has_started = False
        self._header_stripper = WavHeaderStripper()
        self._container: ContainerDecoder | None = None
        self._opus: av.AudioCodecContext | None = None

    async def write_message(self, data: bytes) -> None:
        """Raises RequestError."""
        if not self._has_started:
            self._detect_format(data)
        if self._container:
            await self._decode_container(self._container, data)
        elif self._opus:
            await self._write_samples(*self._decode_opus_packet(self._opus, data))
        else:
            try:
                samples = self._header_stripper.strip_header(data)
            except AudioError as error:
                raise RequestError("bad_audio", str(error)) from None
            raw_format = self._header_stripper.raw_format or self._query.raw_format
            assert raw_format is not None
            await self._write_samples(samples, raw_format)

    async def flush_container(self) -> None:
        if self._container:
            await self._decode_container(self._container, b"")

    def close(self) -> None:
        if self._container:
            self._container.close()

    def _detect_format(self, data: bytes) -> None:
        """Detect the format from `data`, since clients set `encoding` for containers too."""
        self._has_started = True
        encoding, container = self._query.encoding, detect_container(data)
        if self._query.raw_format and container in (None, WAV):
            return
        if encoding == "opus" and container is None:
            self._opus = av.AudioCodecContext.create("opus", "r")
            self._opus.layout = av.AudioLayout(
                "stereo" if self._query.channel_count > 1 else "mono"
            )
        else:
            codec_advice = f"kiku reads {encoding} only with its header or container"
            advice = codec_advice if encoding and not self._query.raw_format else HEADERLESS_ADVICE
            self._container = ContainerDecoder(
                None,
                _log_warning,
                headerless_advice=advice,
                multichannel=self._query.is_multichannel,
            )

    async def _decode_container(self, container: ContainerDecoder, data: bytes) -> None:
        async for block in container.read_blocks(data):
            self.duration_s += block.shape[1] / SAMPLE_RATE
            await self._channels.push_block(block)

    def _decode_opus_packet(
        self, opus: av.AudioCodecContext, packet: bytes
    ) -> tuple[bytes, RawFormat]:
        try:
            frames = opus.decode(av.Packet(packet))
        except av.FFmpegError:
            raise RequestError("bad_audio", "with encoding=opus, a message is one packet") from None
        data = b"".join(frame.to_ndarray().T.astype("<f4").tobytes() for frame in frames)
        return data, dataclasses.replace(_OPUS, channels=opus.layout.nb_channels)

    async def _write_samples(self, data: bytes, raw_format: RawFormat) -> None:
        self.duration_s += len(data) / raw_format.bytes_per_second
        if self._query.is_multichannel:
            await self._channels.write_interleaved(data, raw_format)
        else:
            await self._channels.streams[0].write_pcm(data, raw_format)


def _log_warning(message: str) -> None:
    log.info("a client's audio is malformed", gateway="api", reason=message)
