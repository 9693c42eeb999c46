"""Pronunciation learning with Parakeet, whose units are ordinary text."""
