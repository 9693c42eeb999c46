"""Errors in OpenAI's format."""

from aiohttp import web

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.errors import ParameterError, get_http_status

_CODES = {"bad_token": "invalid_api_key", "too_many_streams": "rate_limit_exceeded"}
_OPTIONS = {"bad_language": "language", "bad_words": "prompt", "no_speakers": "response_format"}


def build_error(error: RequestError) -> dict[str, object]:
    status = get_http_status(error)
    error_type = "rate_limit_error" if status == 429 else "invalid_request_error"
    return {
        "message": str(error),
        "type": "server_error" if status >= 500 else error_type,
        "param": error.name if isinstance(error, ParameterError) else _OPTIONS.get(error.code),
        "code": _CODES.get(error.code, error.code),
    }


def build_response(status: int, error: RequestError) -> web.Response:
    return web.json_response({"error": build_error(error)}, status=status)
