"""Exceptions whose message is one line that a user can act on."""


class ModelError(Exception):
    """A model, language model or filler list cannot be fetched, read or used."""


class LanguageError(ModelError):
    """No available model supports the requested language."""
