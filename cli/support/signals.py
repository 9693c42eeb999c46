"""Signal handlers for `kiku serve` while its event loop is not running."""

import os
import signal


def install_exit_handlers() -> None:
    """Exit with status 0 on SIGTERM and SIGINT, and ignore SIGHUP.

    Outside the event loop, the daemon has no state to save and no settings to reload.
    """
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, lambda *_: None)
