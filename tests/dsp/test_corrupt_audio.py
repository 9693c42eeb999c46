import os
import subprocess
import sys

from support import fuzz_audio
from support.recordings import convert_audio, convert_to_pipe

ROUND_COUNT = os.environ.get("KIKU_FUZZ_ROUNDS", "120")
SEED_FILES = {
    "plain.wav": "",
    "extensible.wav": "-ac 3 -c:a pcm_f32le",
    "rf64.wav": "-rf64 always -write_bext 1",
    "a.ac3": "-ar 48000",
    "adpcm.wav": "-c:a adpcm_ms",
    **{f"a.{kind}": "" for kind in ("flac", "mp3", "aac", "ogg", "m4a", "webm", "aiff")},
}


def test_corrupt_files_yield_audio_or_an_error_within_resource_limits(sample, tmp_path):
    paths = [
        convert_audio(sample, tmp_path / name, f"-ss 1 -t 0.4 {options} -fflags +bitexact")
        for name, options in SEED_FILES.items()
    ]
    paths.append(tmp_path / "unsized.aiff")
    paths[-1].write_bytes(convert_to_pipe(paths[0], "-f aiff"))
    result = subprocess.run(
        [sys.executable, "-P", fuzz_audio.__file__, ROUND_COUNT, *paths],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, ""), result.stdout.splitlines()[-1:]
