"""The WebSocket protocol of Vosk's server."""
