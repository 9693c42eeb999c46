"""GET /health: whether a load balancer should send this daemon another stream."""

import contextlib
from collections.abc import Callable
from http import HTTPStatus

from aiohttp import web

from kiku.daemon.ports.probe_port import ProbePort


def create_health_port(
    address: str, get_unavailable_reason: Callable[[], str | None], stack: contextlib.ExitStack
) -> ProbePort:
    """`get_unavailable_reason` returns the body of a 503 response, or None for 200."""

    async def handle_request(request: web.BaseRequest) -> web.Response:
        if request.path != "/health":
            response = web.Response(status=HTTPStatus.NOT_FOUND, text="the only route is /health\n")
        elif reason := get_unavailable_reason():
            response = web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text=f"{reason}\n")
        else:
            response = web.Response(text="ready\n")
        response.force_close()
        return response

    return ProbePort("health.address", address, handle_request, stack)
