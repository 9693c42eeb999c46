"""Trains HMMs and measures them: against PocketSphinx, in noise, between centers, and at pauses."""

import argparse

from benchmarks import hmm_bands, hmm_centres, hmm_pauses, hmm_sphinx

PARTS = {
    "an4": hmm_sphinx.report_an4,
    "read": hmm_sphinx.report_audiobooks,
    "bands": hmm_bands.main,
    "centres": hmm_centres.main,
    "pauses": hmm_pauses.main,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.hmm", description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"default: {' '.join(PARTS)}")
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part {min(unknown)!r}")
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    main()
