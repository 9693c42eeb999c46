"""Authenticates each request, and routes it to its API."""

import base64
import contextlib
import functools
from collections.abc import Iterable

from aiohttp import web

from kiku.daemon.config.gateways import ApiSettings
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.bazarr import LanguageDetectionExchange, SubtitleExchange
from kiku.daemon.gateways.api.deepgram import errors as deepgram_errors
from kiku.daemon.gateways.api.deepgram.live import LiveExchange
from kiku.daemon.gateways.api.deepgram.prerecorded import PrerecordedExchange
from kiku.daemon.gateways.api.errors import get_http_status
from kiku.daemon.gateways.api.exchange import ErrorResponse, Exchange
from kiku.daemon.gateways.api.openai import errors as openai_errors
from kiku.daemon.gateways.api.openai.models import ModelList
from kiku.daemon.gateways.api.openai.realtime import RealtimeExchange
from kiku.daemon.gateways.api.openai.transcriptions import TranscriptionExchange
from kiku.daemon.gateways.http_gateway import HttpGateway
from kiku.daemon.logs import log
from kiku.daemon.streams.manager import StreamManager

_ROUTES: tuple[tuple[str, str, type[Exchange]], ...] = (
    ("POST", "/v1/audio/transcriptions", TranscriptionExchange),
    ("GET", "/v1/realtime", RealtimeExchange),
    ("GET", "/v1/models", ModelList),
    ("GET", "/v1/models/{model:.+}", ModelList),
    ("POST", "/v1/listen", PrerecordedExchange),
    ("GET", "/v1/listen", LiveExchange),
    ("POST", "/asr", SubtitleExchange),
    ("POST", "/detect-language", LanguageDetectionExchange),
)
_SUPPORTED_PATHS = ", ".join(dict.fromkeys(path for _, path, _ in _ROUTES if "{" not in path))
_CODES = {403: "forbidden", 404: "unknown_url", 405: "method_not_allowed", 500: "failed"}
_KEY_AS_PROTOCOL = "openai-insecure-api-key."


class ApiGateway(HttpGateway):
    def __init__(
        self, settings: ApiSettings, manager: StreamManager, stack: contextlib.ExitStack
    ) -> None:
        super().__init__("api", settings, manager, stack)

    def build_routes(self) -> Iterable[web.RouteDef]:
        return [
            web.route(method, path, functools.partial(self._serve_request, exchange_class))
            for method, path, exchange_class in _ROUTES
        ]

    def build_error_response(self, request: web.Request, status: int, message: str) -> web.Response:
        if status == 404:
            message = f"kiku does not have {request.path!r:.80}; it has {_SUPPORTED_PATHS}"
        return _select_error_formatter(request)(
            status, RequestError(_CODES.get(status, "bad_request"), message)
        )

    def get_unknown_host_message(self) -> str:
        return "without a token, the API answers only to localhost; set api.token_file"

    async def _serve_request(
        self, exchange_class: type[Exchange], request: web.Request
    ) -> web.StreamResponse:
        error_response = _select_error_formatter(request)
        try:
            if not any(map(self.is_token_valid, _get_offered_tokens(request))):
                raise RequestError("bad_token", "the API key is not the token in api.token_file")
            exchange = await exchange_class.create_exchange(self.manager, request, error_response)
        except RequestError as error:
            log.warning("refused a client", gateway=self.name, reason=str(error))
            return error_response(get_http_status(error), error)
        self.listener.protect_connection(request.transport, lambda: exchange.has_stream)
        await self.handle_connection(exchange, request.transport)
        return exchange.response


def _select_error_formatter(request: web.Request) -> ErrorResponse:
    is_deepgram = request.path.rstrip("/").endswith("/listen")
    return deepgram_errors.build_response if is_deepgram else openai_errors.build_response


def _get_offered_tokens(request: web.Request) -> list[str]:
    """Return the candidate tokens. A browser's WebSocket sends one as a subprotocol, and Bazarr
    as the password in its URL."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with contextlib.suppress(ValueError):
            token = base64.b64decode(token).decode().partition(":")[2]
    protocols = request.headers.get("Sec-WebSocket-Protocol", "").split(",")[:4]
    return [token.strip(), *(each.strip().removeprefix(_KEY_AS_PROTOCOL) for each in protocols)]
