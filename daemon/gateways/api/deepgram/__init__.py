"""Deepgram's /v1/listen, as a POST and as a WebSocket."""
