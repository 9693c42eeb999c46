"""OpenAI's transcription API: the POST and the Realtime WebSocket."""
