"""Errors in Deepgram's format."""

import uuid
from http import HTTPStatus

from aiohttp import web

from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.errors import ParameterError, escape_header_value

_CODES = {401: "INVALID_AUTH", 413: "PAYLOAD_TOO_LARGE"}
_OPTIONS = {"bad_language": "language", "bad_words": "keyterm", "no_speakers": "diarize"}


def build_response(status: int, error: RequestError) -> web.Response:
    if option := _OPTIONS.get(error.code):
        error = ParameterError(option, str(error))
    code = _CODES.get(status, HTTPStatus(status).name)
    request_id = str(uuid.uuid4())
    return web.json_response(
        {
            "err_code": "INVALID_QUERY_PARAMETER" if isinstance(error, ParameterError) else code,
            "err_msg": str(error),
            "request_id": request_id,
        },
        status=status,
        # WebSocket libraries expose only the headers of a failed upgrade.
        headers={"dg-error": escape_header_value(str(error)), "dg-request-id": request_id},
    )
