"""CORS, which lets pages of the allowed origins read an HTTP gateway's responses."""

from collections.abc import Iterable

from aiohttp import hdrs, web

from kiku.daemon.config.gateways import ANY_ORIGIN
from kiku.daemon.gateways.origins import get_header

_PREFLIGHT_MAX_AGE_S = 600


class CorsPolicy:
    def __init__(self, origins: Iterable[str]) -> None:
        self._origins = {origin.lower() for origin in origins}

    def allows_origin(self, request: web.Request) -> bool:
        origin = get_header(request.headers, hdrs.ORIGIN)
        return bool(origin and self._origins & {origin, ANY_ORIGIN})

    def build_preflight_response(self, request: web.Request) -> web.Response | None:
        """Return None unless `request` is a preflight from an allowed origin. It needs no token."""
        is_preflight = hdrs.ACCESS_CONTROL_REQUEST_METHOD in request.headers
        if not (request.method == hdrs.METH_OPTIONS and is_preflight):
            return None
        if not self.allows_origin(request):
            return None
        # The SDKs add headers of their own, such as X-Stainless-OS, so every header is allowed.
        # A wildcard would not cover Authorization.
        requested_headers = get_header(request.headers, hdrs.ACCESS_CONTROL_REQUEST_HEADERS)
        return web.Response(
            status=204,
            headers={
                hdrs.ACCESS_CONTROL_ALLOW_METHODS: "GET, POST",
                hdrs.ACCESS_CONTROL_ALLOW_HEADERS: _filter_printable_ascii(requested_headers),
                hdrs.ACCESS_CONTROL_MAX_AGE: str(_PREFLIGHT_MAX_AGE_S),
                "Access-Control-Allow-Private-Network": "true",
            },
        )

    def add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        """Add the CORS headers. Call it just before any response is sent, errors included."""
        if self._origins:
            response.headers.add(hdrs.VARY, hdrs.ORIGIN)
        if self.allows_origin(request):
            headers, origin = response.headers, request.headers[hdrs.ORIGIN]
            headers[hdrs.ACCESS_CONTROL_EXPOSE_HEADERS] = ", ".join(dict.fromkeys(headers))
            headers[hdrs.ACCESS_CONTROL_ALLOW_ORIGIN] = _filter_printable_ascii(origin)


def _filter_printable_ascii(value: str) -> str:
    """Drop control characters and non-ASCII ones, on which aiohttp raises in a header."""
    return "".join(character for character in value if " " <= character <= "~")
