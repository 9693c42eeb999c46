"""GET /v1/models, with which many programs test their connection."""

from aiohttp import web

from kiku.daemon.gateways.api.exchange import Exchange


class ModelList(Exchange):
    @property
    def has_stream(self) -> bool:
        return False

    async def serve_client(self) -> None:
        """Return any requested model, since every name maps to the daemon's model."""
        requested_id = self.request.match_info.get("model")
        model = {"id": requested_id or "kiku", "object": "model", "created": 0, "owned_by": "kiku"}
        self.response = web.json_response(
            model if requested_id else {"object": "list", "data": [model]}
        )
