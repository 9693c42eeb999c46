"""Errors whose message is one line that a user can act on."""


class StartError(OSError):
    """The daemon cannot acquire a socket, file or port that it needs."""


class RequestError(Exception):
    """A request is rejected. docs/protocol.md lists the values of `code`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
