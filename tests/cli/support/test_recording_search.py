import os
import random
from pathlib import Path

import pytest

from kiku.cli.support.recording_search import RecordingSearch, assign_output_names
from support.recordings import make_wav

AUDIO = make_wav(bytes(3200))


@pytest.fixture(autouse=True)
def enter_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create_files(*names, content=AUDIO):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def search_recordings(*arguments, **options):
    search = RecordingSearch(**options)
    search.add_arguments(arguments)
    return search


def list_output_stems(*arguments):
    recordings = assign_output_names(search_recordings(*arguments).recordings)
    return [str(recording.output_stem) for recording in recordings]


def test_a_directory_gives_its_visible_recordings_by_extension_or_content():
    create_files("in/b.WAV", "in/sub/voicemail", "in/.hidden.wav", "in/.git/a.wav", "in/._b.WAV")
    create_files("in/damaged.mp3", "in/notes.pdf", "in/main.ts", "in/b.txt", content=b"text")
    create_files("in/photo.heic", content=b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    os.mkfifo("in/pipe.wav")
    search = search_recordings("in")
    paths = [recording.path for recording in search.recordings]
    assert paths == ["in/b.WAV", "in/damaged.mp3", "in/sub/voicemail"]
    assert (search.ignored_count, search.errors) == (4, [])


def test_headerless_audio_is_found_by_extension():
    create_files("in/a.raw", "in/b.sln16", "in/a.txt", "in/notes.pdf", content=bytes(320))
    recordings = search_recordings("in", is_raw=True).recordings
    assert [recording.path for recording in recordings] == ["in/a.raw", "in/b.sln16"]
    assert search_recordings("in").errors == ["no recordings in in"]


def test_symbolic_links_are_followed_without_loops_or_repeats():
    create_files("in/real/a.wav", "outside/b.wav", "unrelated/c.wav")
    links = {"in/alias": "real", "in/real/up": "../..", "in/out": "../outside", "in/self": "self"}
    for link, target in (links | {"outside/again": ".", "outside/back": "../in"}).items():
        Path(link).symlink_to(target)
    assert list_output_stems("in") == ["out/b", "real/a"]


@pytest.mark.parametrize(
    "files, arguments, expected",
    [
        ("in/a.wav in/sub/a.wav", "in/", "a sub/a"),
        ("in/a.mp3 in/a.mp3.wav in/a.wav in/b.wav", "in", "a.mp3 a.mp3.wav a.wav b"),
        ("in/A.wav in/a.mp3", "in", "A.wav a.mp3"),
        ("x/a.wav y/a.wav", "x y", "x/a y/a"),
        ("x/a.wav y/a.mp3 y/b.wav", "x/a.wav y/a.mp3 y/b.wav", "x/a y/a b"),
        ("x/in/a.wav y/in/a.wav y/in/b.wav", "x/in y/in", "x/in/a y/in/a y/in/b"),
        ("x/a.wav", "x x/a.wav ./x/../x", "x/a"),
        ("x/2024.01.05 x/a.txt x/talk.v2.m4a", "x/2024.01.05 x/a.txt x/talk.v2.m4a", None),
    ],
)
def test_output_names_mirror_the_input_and_never_collide(files, arguments, expected):
    create_files(*files.split())
    assert " ".join(list_output_stems(*arguments.split())) == (
        expected or "2024.01.05 a.txt talk.v2"
    )


@pytest.mark.parametrize("seed", range(20))
def test_any_files_get_distinct_names_inside_the_output_directory(seed):
    rng, long_name = random.Random(seed), "語" * 83
    names = ["a.wav", "a.mp3", "A.wav", "a.wav.mp3", f"{long_name}1.wav", f"{long_name}2.wav"]
    files = [
        str(Path(*rng.choices("xyX", k=rng.randint(1, 3)), rng.choice(names))) for _ in range(20)
    ]
    create_files(*files)
    arguments = [rng.choice([file, str(Path(file).parent)]) for file in files]
    paths = {recording.path for recording in search_recordings(*arguments).recordings}
    stems = list_output_stems(*arguments)
    assert len(set(stems)) == len(paths)
    assert not any(stem.startswith(("/", "..")) for stem in stems)
    assert max(len(os.fsencode(Path(stem).name)) for stem in stems) <= 240
