"""Makes a starting daemon, or a command, wait for a command that has the journal open.

The journal's own lock is exclusive and never waited for. A command also holds this lock while it
has the journal open, and a daemon holds it only while opening. So whoever has this lock and finds
the journal locked knows that a daemon is using it. The lock file has that daemon's PID.
"""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from kiku.daemon.errors import StartError
from kiku.daemon.logs import log
from kiku.daemon.outputs.file_state import get_sidecar_path

_TIMEOUT_S = 60.0
_POLL_INTERVAL_S = 0.05
_WARNING_DELAY_S = 2.0


@contextlib.contextmanager
def lock_for_opening(journal_path: Path, *, is_daemon: bool = True) -> Iterator[None]:
    """Raises StartError after `_TIMEOUT_S`."""
    descriptor: int | None
    try:
        journal_path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(
            get_sidecar_path(journal_path, "lock"), os.O_CREAT | os.O_WRONLY, 0o600
        )
    except OSError:  # As on a disk with no free inode. The journal's own lock still protects it.
        descriptor = None
    if descriptor is None:
        yield
        return
    try:
        if not _wait_for_lock(descriptor, _WARNING_DELAY_S):
            log.warning("waiting for a command that is using the journal")
            if not _wait_for_lock(descriptor, _TIMEOUT_S):
                raise StartError(
                    f"a kiku command has used the journal {journal_path} for more than "
                    f"{_TIMEOUT_S:g} s; try again when it has finished"
                )
        yield
        if is_daemon:
            with contextlib.suppress(OSError):  # On a full disk, the PID stays unknown.
                os.ftruncate(descriptor, 0)
                os.write(descriptor, b"%d" % os.getpid())
    finally:
        os.close(descriptor)


def read_holder_pid(journal_path: Path) -> int | None:
    """Return the PID of the last daemon that opened the journal, or None if it is unknown."""
    try:
        return int(get_sidecar_path(journal_path, "lock").read_bytes())
    except OSError, ValueError:
        return None


def _wait_for_lock(descriptor: int, timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(_POLL_INTERVAL_S)
    return False
