"""Trains small HMMs on AN4's digit strings."""

from kiku.cli import main
from kiku.training.data_directory import read_data_directory

DICTIONARY = """\
zero Z IY1 R OW0
oh OW1
one W AH1 N
two T UW1
three TH R IY1
four F AO1 R
five F AY1 V
six S IH1 K S
seven S EH1 V AH0 N
eight EY1 T
nine N AY1 N
"""
DIGITS = [line.split()[0] for line in DICTIONARY.splitlines()]


def read_digit_strings(directory):
    return [u for u in read_data_directory(directory) if set(u.text.split()) <= set(DIGITS)]


def write_kaldi_directory(directory, rows):
    directory.mkdir()
    (directory / "wav.scp").write_text("".join(f"{name} {path}\n" for name, path, _ in rows))
    (directory / "text").write_text("".join(f"{name} {text}\n" for name, _, text in rows))
    (directory / "dictionary").write_text(DICTIONARY)
    return directory


def run_cli(*arguments):
    return main.run_command_line(list(map(str, arguments)))


def train_hmm(data_directory, output_directory, *flags):
    assert (
        run_cli(
            "train",
            data_directory,
            "--out",
            output_directory,
            "--dictionary",
            data_directory / "dictionary",
            *flags,
        )
        == 0
    )
    return output_directory
