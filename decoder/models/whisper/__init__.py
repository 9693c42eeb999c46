"""Whisper small, for the languages that Parakeet lacks."""
