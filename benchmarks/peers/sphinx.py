"""PocketSphinx with its own models and defaults, fed as a live stream."""

import numpy as np

from kiku.dsp.resampling import Samples

_CHUNK_SAMPLES = 1600


class PocketSphinx:
    name = "PocketSphinx"

    def __init__(self) -> None:
        import pocketsphinx

        self._decoder = pocketsphinx.Decoder(loglevel="FATAL")

    def transcribe_samples(self, samples: Samples) -> str:
        pcm = (np.clip(samples, -1, 1) * 32767).astype("<i2")
        self._decoder.start_utt()
        for start in range(0, len(pcm), _CHUNK_SAMPLES):
            self._decoder.process_raw(pcm[start : start + _CHUNK_SAMPLES].tobytes())
        self._decoder.end_utt()
        return str(best.hypstr) if (best := self._decoder.hyp()) else ""
