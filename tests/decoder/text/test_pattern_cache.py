import pytest
import regex

from kiku.decoder.text.pattern_cache import compile_patterns

SOURCES = [r"(?<=\bat )(?<hour>\p{L}+)", "zwölf"]


def find_matches(sources=SOURCES, flags=regex.I):
    return [pattern.findall("At Five, ZWÖLF") for pattern in compile_patterns(sources, flags)]


@pytest.fixture
def cache_file(tmp_path, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(tmp_path))
    assert find_matches() == [["Five"], ["ZWÖLF"]]
    [path] = (tmp_path / "kernels").iterdir()
    return path


def test_cached_patterns_match_alike_and_are_not_written_again(cache_file):
    inode = cache_file.stat().st_ino
    assert find_matches() == [["Five"], ["ZWÖLF"]]
    assert compile_patterns(SOURCES, regex.I)[0].search("at six")["hour"] == "six"
    assert cache_file.stat().st_ino == inode


def test_other_sources_or_flags_miss_the_cache(cache_file):
    assert find_matches(flags=0) == [[], []]
    assert find_matches(["five"]) == [["Five"]]


@pytest.mark.parametrize("kept_bytes", [0, 40, -1])
def test_corrupt_file_is_rebuilt(cache_file, kept_bytes):
    content = cache_file.read_bytes()
    cache_file.write_bytes(content[:kept_bytes])
    assert find_matches() == [["Five"], ["ZWÖLF"]]
    assert len(cache_file.read_bytes()) == len(content)


def test_unwritable_cache_is_ignored(cache_file, monkeypatch):
    monkeypatch.setenv("KIKU_CACHE_DIR", str(cache_file))  # It is no directory.
    assert find_matches() == [["Five"], ["ZWÖLF"]]
