"""The enrolled commands of a directory, prepared for matching."""

import hashlib
from pathlib import Path

from kiku.decoder.custom.commands.features import Spectrogram, analyze_speech
from kiku.decoder.custom.commands.matcher import Matcher
from kiku.decoder.custom.commands.store import Store, decode_take, read_store
from kiku.decoder.errors import ModelError
from kiku.dsp.resampling import Samples


class CommandSet:
    """Thread-safe. Two sets are equal if their takes and settings are."""

    def __init__(self, store: Store) -> None:
        self.names = tuple(store.commands)
        digest = hashlib.sha256(repr(store.settings).encode())
        for name, takes in store.commands.items():
            digest.update(repr((name, [hashlib.sha256(take).digest() for take in takes])).encode())
        self._digest = digest.digest()
        self._matcher = None
        if spectrograms := analyze_takes(store):
            self._matcher = Matcher(spectrograms, store.settings)
            # triggers JIT compilation before the first request
            self._matcher.find_nearest(spectrograms[self.names[0]][0])

    def match_command(self, samples: Samples) -> str | None:
        """Return the name of the matching command, or None. `samples` may include silence."""
        if self._matcher is None or (spectrogram := analyze_speech(samples)) is None:
            return None
        nearest = self._matcher.find_nearest(spectrogram)
        return nearest.template.name if nearest and nearest.is_accepted else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CommandSet) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def analyze_takes(store: Store) -> dict[str, list[Spectrogram]]:
    spectrograms = {}
    for name, takes in store.commands.items():
        spectrograms[name] = [
            spectrogram for take in takes if (spectrogram := analyze_speech(decode_take(take)))
        ]
        if not spectrograms[name]:
            raise ModelError(f'no take of "{name}" holds speech; remove it and enroll it again')
    return spectrograms


def load_commands(directory: Path) -> CommandSet:
    """Load the commands of `directory`, if any. Raises `ModelError` if it does not exist."""
    return CommandSet(read_store(Path(directory)))
