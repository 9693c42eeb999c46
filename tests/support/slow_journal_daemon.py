"""kiku with a slow disk: journal writes are delayed, and `block_stage("journal")` blocks them."""

import os
import sys
import time
from pathlib import Path

SLOW_JOURNAL_KIKU = (sys.executable, "-P", __file__)
WRITE_DELAY_S = 0.3


def _slow_down_journal():
    from kiku.daemon.outputs import journal_writer
    from kiku.daemon.outputs.journal import Journal

    journal_writer.COMMIT_TIMEOUT_S = float(os.environ["TEST_COMMIT_TIMEOUT_S"])
    switch_path = Path(os.environ["KIKU_RUNTIME_DIR"]).parent / "hold-journal"
    write_entries = Journal._write_entries

    def write_entries_slowly(journal, entries):
        time.sleep(WRITE_DELAY_S)
        while switch_path.exists():
            time.sleep(0.02)
        return write_entries(journal, entries)

    Journal._write_entries = write_entries_slowly


if __name__ == "__main__":
    from kiku.cli.main import main

    _slow_down_journal()
    main()
