import string

import pytest

from kiku.decoder import ModelError
from kiku.decoder.lm.fillers import Filler, read_fillers
from kiku.decoder.search.viterbi.ctc import Alphabet
from kiku.decoder.search.viterbi.ctc_topology import CtcTopology

ENGLISH = Alphabet(["", "", "'", *string.ascii_lowercase], blank=0, separator=1)
CLEAN = "uh = ah, er\ny'know\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        "# mine\n\n UH=Ah ,er,\t\nY’know  # again\nuh = ah".encode(),
    ],
)
def test_encoding_and_layout_do_not_change_the_fillers(data, tmp_path):
    (tmp_path / "fillers.txt").write_bytes(data)
    expected = [Filler("uh", ("ah", "er")), Filler("y'know")]
    assert read_fillers(tmp_path / "fillers.txt", CtcTopology(ENGLISH)) == expected


@pytest.mark.parametrize(
    ("line", "expected_error"), [("えっと", "no way to say"), ("= ah", "one filler")]
)
def test_error_names_the_invalid_line(line, expected_error, tmp_path):
    (tmp_path / "fillers.txt").write_text(f"uh\n{line}\n")
    with pytest.raises(ModelError, match=f"line 2: .*{expected_error}"):
        read_fillers(tmp_path / "fillers.txt", CtcTopology(ENGLISH))


@pytest.mark.parametrize("line", ["\x1b[32mum\x1b[0m", "um = erm\0"])
def test_control_character_is_rejected_without_a_topology(line, tmp_path):
    (tmp_path / "fillers.txt").write_text(f"uh\n{line}\n")
    with pytest.raises(ModelError, match="line 2: no way to say"):
        read_fillers(tmp_path / "fillers.txt", None)
