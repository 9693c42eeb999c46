"""The base of the gateways with HTTP routes: TLS, token, and Host and Origin checks."""

import asyncio
import contextlib
import functools
import hmac
import ssl
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from kiku.daemon.config.gateways import ApiSettings, WebSettings
from kiku.daemon.config.settings import Settings
from kiku.daemon.gateways.cors import CorsPolicy
from kiku.daemon.gateways.gateway import Gateway
from kiku.daemon.gateways.http_protocol import HttpProtocol, disable_aiohttp_logging
from kiku.daemon.gateways.origins import OriginPolicy, get_header
from kiku.daemon.gateways.tls import load_tls_context
from kiku.daemon.gateways.tokens import load_token
from kiku.daemon.logs import log
from kiku.daemon.streams.manager import StreamManager
from kiku.decoder.custom.words.entries import MAX_ENTRIES

_MAX_QUERY_PARAMETERS = 2 * MAX_ENTRIES
"""Checked before the query is parsed, which would block the event loop."""
_UNKNOWN_ROUTE = "other"


class _Credentials(NamedTuple):
    token: str | None
    tls_context: ssl.SSLContext | None


class HttpGateway(Gateway):
    """A long-running handler, such as a WebSocket's, calls `handle_connection`."""

    def __init__(
        self,
        name: str,
        settings: ApiSettings | WebSettings,
        manager: StreamManager,
        stack: contextlib.ExitStack,
    ) -> None:
        assert settings.address is not None
        super().__init__(name, settings.address, manager, stack, is_http=True)
        self._apply_settings(settings, self._load_credentials(settings))

    def build_routes(self) -> Iterable[web.RouteDef]:
        raise NotImplementedError

    def build_error_response(self, request: web.Request, status: int, message: str) -> web.Response:
        """Return the response to a request that reaches no handler, or whose handler fails."""
        return web.Response(status=status, text=f"{message}\n")

    def get_unknown_host_message(self) -> str:
        return f"This host is not in {self.name}.hosts."

    def is_token_valid(self, offered_token: str) -> bool:
        """Without a configured token any is valid, since the listener then checks the user."""
        if (token := self._credentials.token) is None:
            return True
        return hmac.compare_digest(offered_token.encode(errors="replace"), token.encode())

    def prepare_reload(self, settings: Settings) -> Callable[[], None]:
        table: ApiSettings | WebSettings = getattr(settings, self.name)
        credentials = self._load_credentials(table)
        commit_users = super().prepare_reload(settings)

        def commit_reload() -> None:
            # Any open connection may have been authenticated by the previous token.
            if credentials.token != self._credentials.token:
                self.revoke_all_peers()
                log.info("the token has changed; closed all connections", gateway=self.name)
            self._apply_settings(table, credentials)
            commit_users()

        return commit_reload

    async def start_server(self) -> asyncio.Server:
        disable_aiohttp_logging()
        application = web.Application(middlewares=[self._check_request])
        application.add_routes(self.build_routes())
        self._route_paths = {resource.canonical for resource in application.router.resources()}
        application.on_response_prepare.append(self._finalize_response)
        runner = web.AppRunner(application)
        await runner.setup()
        assert runner.server is not None
        if tls_context := self._credentials.tls_context:
            tls_context.sni_callback = self._select_tls_context
        count_parse_error = functools.partial(self._count_request, _UNKNOWN_ROUTE)
        return await asyncio.get_running_loop().create_server(
            functools.partial(HttpProtocol, runner.server, count_parse_error),
            sock=self.listener,
            ssl=tls_context,
        )

    def _load_credentials(self, settings: ApiSettings | WebSettings) -> _Credentials:
        token_file, certificate_file = settings.token_file, settings.certificate_file
        return _Credentials(
            load_token(token_file, self.name) if token_file else None,
            load_tls_context(certificate_file, settings.key_file, self.name)
            if certificate_file
            else None,
        )

    def _apply_settings(
        self, settings: ApiSettings | WebSettings, credentials: _Credentials
    ) -> None:
        self._credentials = credentials
        self._origin_policy = OriginPolicy(self.address, settings.hosts)
        self._cors = CorsPolicy(settings.origins if isinstance(settings, ApiSettings) else ())
        self.peer_access.is_enabled = credentials.token is None

    def _select_tls_context(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        """Called in every handshake, with or without SNI. asyncio keeps the first context."""
        assert self._credentials.tls_context is not None
        connection.context = self._credentials.tls_context

    @web.middleware
    async def _check_request(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._origin_policy.is_host_allowed(request.headers):
            return self.build_error_response(request, 403, self.get_unknown_host_message())
        if "Origin" in request.headers and not (
            self._cors.allows_origin(request) or self._origin_policy.is_same_origin(request.headers)
        ):
            return self.build_error_response(request, 403, self._report_rejected_origin(request))
        if (preflight := self._cors.build_preflight_response(request)) is not None:
            return preflight
        if request.raw_path.count("&") >= _MAX_QUERY_PARAMETERS:
            message = f"The URL has too many parameters; give at most {MAX_ENTRIES:,} terms."
            return self.build_error_response(request, HTTPStatus.REQUEST_URI_TOO_LONG, message)
        try:
            return await handler(request)
        except web.HTTPError as error:
            response = self.build_error_response(request, error.status, error.text or error.reason)
            if allowed := error.headers.get("Allow"):
                response.headers["Allow"] = allowed
            return response
        except ConnectionError, web.HTTPException:
            raise
        except Exception:
            log.exception("a request failed", gateway=self.name)
            return self.build_error_response(
                request, 500, "The daemon failed; its log has the details."
            )

    def _report_rejected_origin(self, request: web.Request) -> str:
        """Return the response's message. A browser hides it from the page, so it is logged too."""
        if self.name != "api":
            return "Other websites may not connect."
        origin = get_header(request.headers, "Origin")[:200]
        log.warning("refused an origin that is not in api.origins", origin=origin)
        return "Other websites may not connect unless they are in api.origins."

    async def _finalize_response(self, request: web.Request, response: web.StreamResponse) -> None:
        self._cors.add_headers(request, response)
        # A preflight matches no resource. A client-chosen path never becomes a metric label.
        resource = request.match_info.route.resource
        route = resource.canonical if resource else request.path
        self._count_request(
            route if route in self._route_paths else _UNKNOWN_ROUTE, response.status
        )

    def _count_request(self, route: str, status: int) -> None:
        self.request_counts[route, int(status)] += 1
