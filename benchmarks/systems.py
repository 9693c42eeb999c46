"""Every recognizer that is compared, as a function from samples to text."""

import functools
from collections.abc import Callable, Sequence

from benchmarks import product
from benchmarks.memo import memoize_result
from benchmarks.peers import greedy, onnx_parakeet, released, whisper
from benchmarks.peers.sphinx import PocketSphinx
from kiku.decoder.options import PROFILES
from kiku.dsp.resampling import Samples
from kiku.training.fitting.corpus import Clip

type Transcriber = Callable[[Samples], str]

GREEDY = "Parakeet, greedy"
WHISPERS = {size: whisper.FasterWhisper(size) for size in whisper.SIZES}
MODES = {"file": product.transcribe_offline, "live": product.transcribe_online}
_load_sphinx = functools.cache(PocketSphinx)


def format_system_name(profile: str, mode: str) -> str:
    return f"kiku {profile}, {mode}"


def _memoize_texts(kind: str, transcribe: Transcriber) -> Transcriber:
    return lambda samples: memoize_result(kind, (samples,), lambda: transcribe(samples))


_THREAD_SAFE: dict[str, Transcriber] = {
    **{
        format_system_name(profile, mode): functools.partial(transcribe, profile)
        for profile in PROFILES
        for mode, transcribe in MODES.items()
    },
    GREEDY: _memoize_texts("greedy", greedy.transcribe_recording),
    onnx_parakeet.NAME: _memoize_texts("onnx-asr", onnx_parakeet.transcribe_recording),
}
_SINGLE_THREADED: dict[str, Transcriber] = {
    PocketSphinx.name: _memoize_texts(
        "pocketsphinx", lambda x: _load_sphinx().transcribe_samples(x)
    ),
    **{peer.name: peer.transcribe_memoized for peer in WHISPERS.values()},
    released.NAME: released.transcribe_memoized,
}


def transcribe_clips(name: str, clips: Sequence[Clip]) -> list[str]:
    """Return the text of each clip from the system `name`."""
    recordings = [clip.samples for clip in clips]
    if name in _THREAD_SAFE:
        return product.map_in_parallel(_THREAD_SAFE[name], recordings)
    return list(map(_SINGLE_THREADED[name], recordings))
