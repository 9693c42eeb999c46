"""The exception for invalid audio. Its message is one line that a user can act on."""


class AudioError(ValueError):
    """Audio cannot be opened, read or decoded."""
