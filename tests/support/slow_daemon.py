"""kiku in which some streams have slow steps, which block while a flag file exists."""

import os
import sys
import time
from pathlib import Path

SLOW_KIKU = (sys.executable, "-P", __file__)
SLOW_OPTIONS = {"alternatives": 6}
"""The options that mark a stream as slow."""


def _install_slow_steps():
    from kiku.decoder.pipeline import online_stream

    flag_path = Path(os.environ["KIKU_RUNTIME_DIR"]).parent / "hold-slow-steps"
    advance = online_stream.advance_streams

    def is_slow(stream):
        return stream.options.alternatives == SLOW_OPTIONS["alternatives"]

    def wait_and_advance(streams):
        while any(map(is_slow, streams)) and flag_path.exists():
            time.sleep(0.02)
        return advance(streams)

    online_stream.OnlineStream.has_slow_steps = property(is_slow)
    online_stream.advance_streams = wait_and_advance


if __name__ == "__main__":
    from kiku.cli.main import main

    _install_slow_steps()
    main()
