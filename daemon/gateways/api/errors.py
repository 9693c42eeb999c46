"""The errors that both APIs share. Each API serializes them in its own format."""

from kiku.daemon.errors import RequestError

_STATUSES = {
    "bad_token": 401,
    "too_large": 413,
    "too_many_streams": 429,
    "failed": 500,
    "overloaded": 503,
    "starting": 503,
    "stopping": 503,
    "no_room": 507,
}


class ParameterError(RequestError):
    def __init__(self, name: str, reason: str, code: str = "invalid_value") -> None:
        self.name = name[:80]
        super().__init__(code, f"{self.name}: {reason}")


def create_unsupported_error(name: str) -> ParameterError:
    return ParameterError(name, "kiku does not have this option; omit it", "unsupported_parameter")


def create_url_error() -> RequestError:
    return RequestError(
        "url_not_supported", "kiku fetches nothing; send the audio itself, not its URL"
    )


def get_http_status(error: RequestError) -> int:
    return _STATUSES.get(error.code, 400)


def escape_header_value(text: str) -> str:
    return text[:300].encode("unicode_escape").decode()
