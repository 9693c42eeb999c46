"""Whisper's tokenizer. A token can hold several characters, or some of the bytes of one."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from kiku.decoder.errors import ModelError
from kiku.decoder.models.neural.tokenizer import load_tokenizer
from kiku.decoder.text.languages import WHISPER_LANGUAGES

Tokens = tuple[int, ...]

_REPLACEMENT_CHARACTER = "\ufffd"
_MAX_RUN_TOKENS = 12  # a longer run of tokens that end inside a character is invalid text


class Vocabulary:
    def __init__(self, directory: Path) -> None:
        self._tokenizer = load_tokenizer(directory / "tokenizer.json")
        self.end = self._get_special_token("endoftext")
        """Text tokens have lower IDs, and special tokens higher ones."""
        self.start = self._get_special_token("startoftranscript")
        self.no_speech = self._get_special_token("notimestamps") - 1
        """Its name differs between the models."""
        self.languages = {code: self._get_special_token(code) for code in WHISPER_LANGUAGES}

    def check_language(self, language: str) -> None:
        if language not in self.languages:
            choices = ", ".join(sorted(self.languages))
            raise ModelError(f"Whisper has no language {language!r:.40}; use one of: {choices}")

    def build_prefix(self, language: str, prompt: Tokens = ()) -> Tokens:
        """Return the decoder's initial tokens. Whisper treats `prompt` as the preceding text."""
        prompt_tokens = (self._get_special_token("startofprev"), *prompt) if prompt else ()
        task = map(self._get_special_token, ("transcribe", "notimestamps"))
        return (*prompt_tokens, self.start, self.languages[language], *task)

    def encode_text(self, text: str) -> Tokens:
        """Return the tokens of `text`, without any special token that it contains."""
        tokens = self._tokenizer.encode(text, add_special_tokens=False).ids
        return tuple(token for token in tokens if token < self.end)

    def decode_runs(self, tokens: Sequence[int]) -> Iterator[tuple[str, int, int]]:
        """Yield the text, start and end of each shortest token run of complete characters."""
        start = 0
        for end in range(1, len(tokens) + 1):
            text = self._tokenizer.decode(list(tokens[start:end]))
            if (
                not text.endswith(_REPLACEMENT_CHARACTER)
                or end - start == _MAX_RUN_TOKENS
                or end == len(tokens)
            ):
                yield text.replace(_REPLACEMENT_CHARACTER, ""), start, end
                start = end

    def _get_special_token(self, name: str) -> int:
        token = self._tokenizer.token_to_id(f"<|{name}|>")
        assert token is not None
        return int(token)
