"""Recovers the hotwords that a character model misspells."""
