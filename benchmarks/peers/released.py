"""The release ad556bd with its default profile, in the Python that KIKU_RELEASED_PYTHON names."""

import functools
import os
import pickle
import subprocess
import sys

from benchmarks.memo import memoize_result
from kiku.dsp.resampling import Samples

NAME = "release"
PROFILE = "balanced"
_VARIABLE = "KIKU_RELEASED_PYTHON"
# In the release, a stream returns the same finals as `transcribe`, on one thread.
_PROGRAM = """
import pickle, sys
from kiku.decoder import Recognizer

recognizer = Recognizer()
while sys.stdin.buffer.peek(1):
    stream = recognizer.stream(partials=False)
    finals = stream.feed(pickle.load(sys.stdin.buffer)) + stream.finish()
    pickle.dump(" ".join(final.text for final in finals), sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


def _get_python_command() -> list[str]:
    if _VARIABLE not in os.environ:
        sys.exit(f"set {_VARIABLE} to a Python that has the released kiku installed")
    return [os.environ[_VARIABLE], "-I"]


def get_command() -> list[str]:
    """Return the release's `kiku` command."""
    return [*_get_python_command(), "-m", "kiku.cli.main"]


@functools.cache
def _start_process() -> subprocess.Popen[bytes]:
    command = [*_get_python_command(), "-c", _PROGRAM]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _transcribe_samples(samples: Samples) -> str:
    process = _start_process()
    assert process.stdin and process.stdout
    pickle.dump(samples, process.stdin)
    process.stdin.flush()
    return str(pickle.load(process.stdout))


def transcribe_memoized(samples: Samples) -> str:
    return memoize_result("release-ad556bd", (samples,), lambda: _transcribe_samples(samples))
