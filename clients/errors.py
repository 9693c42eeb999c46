"""The error that clients raise."""


class ClientError(Exception):
    """The daemon is unreachable, or rejected a request. The message is one line for a user."""

    def __init__(self, message: str, *, code: str = "failed") -> None:
        super().__init__(message)
        self.code = code
        """A machine-readable error code, as listed in docs/protocol.md."""
