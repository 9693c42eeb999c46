import os
from pathlib import Path

import pytest
import soundfile

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def _no_stored_words(tmp_path_factory):
    """Isolate the tests from the user's stored words, for both reading and writing."""
    os.environ["KIKU_STATE_DIR"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def corpora():
    """The directory of real speech corpora. Without it a test skips, except in CI."""
    directory = Path(os.environ.get("KIKU_CORPORA", ROOT.parent / "shared" / "data")).resolve()
    if not (directory / "read" / "wav.scp").exists():
        message = f"no speech corpora in {directory}; set KIKU_CORPORA"
        if os.environ.get("CI"):
            pytest.fail(message)
        pytest.skip(message)
    return directory


@pytest.fixture(scope="session")
def sample():
    """The bundled synthetic sample: two sentences with a long pause between them."""
    return ROOT / "cli" / "sample.flac"


@pytest.fixture(scope="session")
def fox_path(sample, tmp_path_factory):
    """A file with the sample's first sentence and the pause after it."""
    path = tmp_path_factory.mktemp("sample") / "fox.wav"
    soundfile.write(path, *soundfile.read(sample, frames=64_000, dtype="int16"))
    return path


@pytest.fixture(scope="session")
def default_recognizer():
    from kiku.decoder import Recognizer

    return Recognizer()


@pytest.fixture(scope="session")
def fast_recognizer():
    from kiku.decoder import Recognizer

    return Recognizer(profile="fast")
