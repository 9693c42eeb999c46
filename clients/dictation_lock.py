"""Allows one dictation per user, and lets another process stop it."""

import fcntl
import os
import stat
from pathlib import Path

from kiku.clients.errors import ClientError


class DictationLock:
    """A locked FIFO. The lock holder is dictating, and stops when the FIFO becomes readable.

    The kernel discards the lock and the FIFO's content on exit, so a crash leaves no stale state.
    """

    def __init__(self) -> None:
        directory = Path(os.environ.get("XDG_RUNTIME_DIR") or Path.home() / ".cache")
        directory.mkdir(parents=True, exist_ok=True)
        path = directory / "kiku-dictate.fifo"
        try:
            os.mkfifo(path, 0o600)
        except FileExistsError:
            if not stat.S_ISFIFO(path.lstat().st_mode):
                raise ClientError(f"{path} is not a FIFO; move it away") from None
        self._file = path.open("r+b", buffering=0)

    def fileno(self) -> int:
        return self._file.fileno()

    def try_acquire(self) -> bool:
        """Acquire the lock. Return False if another process holds it."""
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def stop_holder(self) -> None:
        self._file.write(b"\n")

    def close(self) -> None:
        self._file.close()
