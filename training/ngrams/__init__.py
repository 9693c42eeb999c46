"""Trigram language models from text."""
