import asyncio

import pytest

from kiku.daemon.streams.key_presses import KeyPressRedactor


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        (None, "4532#", "4532#"),
        ("pci", "1......2#", "12#"),
        ("pci", "123#", "xxx#"),
        ("pci", "45320151...1283*#......1", "xxxxxxxxxxxx*#1"),
        ("pci", "4...5...3", "4xx"),
        ("ssn", "......".join("078051120"), "0780xxxxx"),
        ("numbers", "1#", "x#"),
    ],
)
async def test_only_lone_digits_stay_readable(kind, keys, expected, monkeypatch):
    """Each "." is a second."""
    loop, published = asyncio.get_running_loop(), []
    now = loop.time()
    monkeypatch.setattr(loop, "time", lambda: now)
    redactor = KeyPressRedactor({kind} - {None}, published.append)
    for key in f"{keys}...":
        if key == ".":
            now += 1
            await asyncio.sleep(0)
        else:
            redactor.add_key(key)
    await asyncio.sleep(0)
    assert "".join(published).replace("[REDACTED]", "x") == expected
