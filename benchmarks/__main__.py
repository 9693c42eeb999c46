"""Runs the main benchmarks, which print Markdown tables."""

import argparse
import subprocess
import sys

PARTS = (
    "accuracy",
    "confidence",
    "search",
    "encoder",
    "encoder_stages",
    "ablations",
    "partials",
    "turns",
    "answers",
    "speakers",
    "languages",
    "values",
    "robustness",
    "lost_speech",
    "redaction",
    "language_fallback",
    "wav2vec2_ablations",
    "live",
    "files",
    "batches",
    "interfaces",
    "stages",
    "capacity",
    "load",
    "soak",
    "plot",
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", default=PARTS, help=f"default: {' '.join(PARTS)}")
for part in parser.parse_args().parts:
    # One process per module, so that no module is timed with another's models loaded.
    if status := subprocess.run([sys.executable, "-m", f"benchmarks.{part}"]).returncode:
        sys.exit(status)
