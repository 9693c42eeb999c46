"""Finds the numbers that `redact` replaces. docs/privacy.md states the rules."""
