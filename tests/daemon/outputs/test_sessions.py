import asyncio
import contextlib
import random
import sqlite3
import string
import subprocess
import sys
import time
from pathlib import Path

import pytest

from kiku.clients.requests import ListSessions, SearchSessions
from kiku.daemon.errors import RequestError
from kiku.daemon.outputs import retention, sessions
from kiku.daemon.outputs.tables import BLOCK_SIZE
from kiku.decoder.hypothesis import Hypothesis, Word
from support.histories import (
    DaemonRun,
    limit_file_size,
    query_database,
    read_all_files,
    summarize_events,
)


@pytest.fixture(params=["journal", "memory"])
def run(request, tmp_path):
    with DaemonRun(tmp_path / "j" if request.param == "journal" else None) as run:
        yield run


async def test_sessions_of_one_name_are_listed_separately_and_newest_first(run):
    first = run.publish_session("mic", "one two", "three")
    second = run.open_stream("mic")
    run.publisher.publish_warning("about_the_daemon", "")
    listed = await run.sessions.list_sessions(ListSessions())
    assert [(s.stream_id, s.words, s.length_s, s.open, s.incomplete) for s in listed.sessions] == [
        (second.stream_id, 0, 0, True, False),
        (first, 3, 200, False, False),
    ]
    assert listed.journal == ("on" if run.journal else "off")


async def test_time_range_selects_overlapping_sessions_and_finals(run):
    run.publish_session("before", "word")
    quiet, across = run.open_stream("quiet"), run.open_stream("across")
    run.publish_text(across, "word early")
    since = time.time()
    run.publish_text(across, "word within")
    until = time.time()
    run.publish_session("after", "word")
    listed = await run.list_sessions(since=since, until=until)
    assert [session.stream_id for session in listed] == [across.stream_id, quiet.stream_id]
    assert await run.search_texts("word", since=since, until=until) == ["word within"]
    assert summarize_events(run.replay_events(time=since)) == ["word within", "word"]


async def test_hit_gives_the_time_and_speaker_of_the_word_that_was_found(run):
    stream_id = run.publish_session("ward", "Hello.", "Any pain? / In my knee.")
    [hit] = await run.search_hits("KNEE")
    assert (hit.stream_id, hit.utterance, hit.start, hit.speaker) == (stream_id, 1, 104, 1)
    assert summarize_events(await run.read_session(stream_id[:6].upper())) == [
        "Hello.",
        "Any pain? In my knee.",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("hurts", [(1, 5, "My left knee hurts.")]),
        ("left knee", [(1, 3, "My left knee hurts.")]),
        ("knee", [(1, 4, "My left knee hurts."), (0, 1, "Which knee?")]),
        ("which hurts", [(1, 5, "My left knee hurts."), (0, 0, "Which knee?")]),
    ],
)
async def test_hit_has_the_words_of_one_speaker(text, expected):
    with DaemonRun() as run:
        run.publish_session("ward", "Which knee? / My left knee hurts.")
        assert [
            (hit.speaker, hit.start, hit.text) for hit in await run.search_hits(text)
        ] == expected


async def test_pages_respect_the_limit_when_finals_have_several_hits():
    with DaemonRun() as run:
        run.publish_session("ward", *(f"knee a{index} / knee b{index}" for index in range(2)))
        first = await run.sessions.search_finals(SearchSessions(text="knee", limit=3))
        assert [hit.text for hit in first.hits] == ["knee b1", "knee a1"]
        assert await run.search_texts("knee", limit=3, page=first.next_page) == [
            "knee b0",
            "knee a0",
        ]


TRANSCRIPTS = [
    "明日は東京で会議があります。",
    "京都と東北に行きました。",
    "我们明天在北京开会。",
    "내일 회의를 시작합니다",
    "พรุ่งนี้มีประชุมที่กรุงเทพ",
    "कल दिल्ली में बैठक है",
    "اَلسَّلَامُ عَلَيْكُمْ",
    "Ёлка стоит в Москве.",
    "Die Straße zum Café in Łódź.",
    "I don’t owe 3,000 euros, and that is not near enough.",
    "iPhoneを買った",
    "Send an e-mail, попрежнему.",
]


@pytest.mark.parametrize(
    ("query_text", "expected"),
    [
        *[("東京", [0]), ("京", [2, 1, 0]), ("会議　東京", [0]), ("北京", [2]), ("京東", [])],
        *[("회의", [3]), ("ประชุม", [4]), ("दिल्ली", [5]), ("दिल", []), ("السلام", [6])],
        *[("елка МОСКВЕ", [7]), ("STRASSE cafe lodz", [8]), ("cafe\u0301", [8]), ("caf", [])],
        *[("don't", [9]), ("3000", [9]), ("３，０００", [9]), ("IPHONE", [10]), ("買った", [10])],
        *[("email", [11]), ("E-Mail send", [11]), ("mail", [11]), ("по-прежнему", [11])],
        *[("AND", [9]), ("NOT near", [9]), ("euros OR cafe", []), ('"euros', [9]), ("eur*", [])],
        *[("-euros", [9]), ("NEAR(owe)", []), ("terms:owe", []), ("^owe\0", [9]), ('"*%', [])],
    ],
)
async def test_search_supports_any_script_and_ignores_fts_syntax(query_text, expected):
    with DaemonRun() as run:
        run.publish_session("talk", *TRANSCRIPTS)
        assert await run.search_texts(query_text) == [TRANSCRIPTS[index] for index in expected]


async def test_pages_of_a_search_across_blocks_match_a_linear_scan(tmp_path):
    rng, words = random.Random(1), ["red", "green", "blue", "cyan", "pink", "grey"]
    with DaemonRun(tmp_path / "j") as run:
        run.journal.get_store().last_id = BLOCK_SIZE - 150
        transcripts = []
        for _ in range(6):
            transcripts += (texts := [" ".join(rng.choices(words, k=4)) for _ in range(50)])
            run.publish_session("talk", *texts)
            query_words, found, page = rng.sample(words, 2), [], None
            while page or not found:
                request = SearchSessions(text=" ".join(query_words), limit=7, page=page)
                response = await run.sessions.search_finals(request)
                found, page = found + [hit.text for hit in response.hits], response.next_page
            assert found == [
                text for text in transcripts[::-1] if set(query_words) <= set(text.split())
            ]


@pytest.mark.parametrize(
    "options", [{"text": " "}, {"text": "a" * 501}, {"limit": 0}, {"limit": 1001}, {"page": 2**63}]
)
async def test_invalid_search_is_rejected(options):
    with DaemonRun() as run, pytest.raises(RequestError) as raised:
        await run.sessions.search_finals(SearchSessions(**{"text": "a"} | options))
    assert raised.value.code == "bad_request"


async def test_id_that_is_too_short_or_ambiguous_deletes_nothing(run):
    for suffix in "01":
        stream = run.publisher.sequence.create_stream("twin")
        stream.stream_id = "abcdef" + suffix
        run.publisher.publish_event(stream.create_start())
    for prefix in ("", "a", "abc%", "twin", "abcdef"):
        with pytest.raises(
            RequestError, match="more than one" if prefix == "abcdef" else "no session"
        ):
            await run.delete_session(prefix)
    assert len(await run.list_sessions()) == 2


async def test_deleted_session_leaves_memory_and_replay_without_a_false_loss(run):
    kept, secret = run.open_stream("kept"), run.open_stream("secret")
    for _ in range(120):
        run.publish_text(secret, "Xylophone")
    run.publish_text(kept, "harmless")
    run.publish_text(secret, "Xylophone", final=False)
    assert await run.search_texts("xylophone")
    assert (await run.delete_session(secret.stream_id)).open
    assert summarize_events(replayed := run.replay_events()) == ["harmless"]
    assert {event.stream for event in replayed} == {"kept"}
    assert not await run.search_texts("xylophone")
    assert b"ylophone" not in run.history.retention.memory._database.serialize()
    run.publish_text(secret, "later")
    assert [(s.words, s.incomplete) for s in await run.list_sessions()] == [(1, True), (1, False)]


@pytest.mark.parametrize("seed", range(2))
async def test_no_file_contains_deleted_or_expired_text(tmp_path, seed):
    rng = random.Random(seed)
    with DaemonRun(tmp_path / "j", max_memory_events=1, max_events=60) as run:
        streams, secrets = [run.open_stream("talk") for _ in range(4)], {}
        for _ in range(20):
            for stream in rng.choices(streams, k=12):  # Uneven rows make SQLite repack its pages.
                secret = "".join(rng.choices(string.ascii_lowercase, k=16))
                run.publish_text(stream, f"{secret} {'so' * rng.choice([0, 1, 30, 100, 300])}")
                secrets[run.published[-1].seq] = secret[4:].encode()  # FTS5 compresses prefixes.
            assert await run.search_texts(secret)
            assert secret[4:].encode() in (tmp_path / "j-index").read_bytes()
            await run.delete_session(stream.stream_id)
            stored = read_all_files(tmp_path)
            kept = {
                seq
                for [seq] in query_database(
                    tmp_path / "j", "SELECT seq FROM events WHERE event > x''"
                )
            }
            assert secret[4:].encode() not in stored
            assert {seq for seq, secret in secrets.items() if secret in stored} == kept & {*secrets}
    assert query_database(tmp_path / "j", "PRAGMA integrity_check") == [("ok",)]


async def test_deletion_survives_a_restart_without_a_false_loss(tmp_path):
    with DaemonRun(tmp_path / "j") as run:
        run.publish_session("kept", "one")
        await run.delete_session(run.publish_session("gone", "two"))
    with DaemonRun(tmp_path / "j") as run:
        run.publish_session("new", "three")
        assert summarize_events(run.replay_events()) == ["one", "three"]
        assert [session.stream for session in await run.list_sessions()] == ["new", "kept"]


KILLED_WHILE_DELETING = """
import asyncio, os, pathlib, sys
from support.histories import DaemonRun

async def delete_session():
    run = DaemonRun(pathlib.Path(sys.argv[1]))
    remaining = iter([True] * int(sys.argv[3]))
    store = run.journal.get_store()
    store._database.set_trace_callback(lambda _: next(remaining, None) or os.kill(os.getpid(), 9))
    await run.delete_session(sys.argv[2])

asyncio.run(delete_session())
"""


async def test_deletion_interrupted_by_a_kill_is_hidden_and_finishes_at_the_next_start(tmp_path):
    with DaemonRun(path := tmp_path / "j") as run:
        run.publish_session("kept", "harmless")
        stream_id = run.publish_session("secret", *["Xylophone"] * 200)
        assert await run.search_texts("xylophone")
    command = [sys.executable, "-c", KILLED_WHILE_DELETING, path, stream_id, "700"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    assert 100 < query_database(path, "SELECT count(*) FROM finals")[0][0] < 200
    assert b"ylophone" in (tmp_path / "j-index").read_bytes()
    with DaemonRun(path) as run:
        assert summarize_events(run.replay_events()) == ["harmless"]
        await run.run_maintenance_until(lambda: b"ylophone" not in read_all_files(tmp_path))
        assert [session.stream for session in await run.list_sessions()] == ["kept"]
        assert await run.search_texts("harmless") == ["harmless"]
    assert query_database(path, "PRAGMA user_version") == [(2,)]


async def start_deletion(run, stream_id):
    """Return the task, once it has recorded the deletion and before it erases from the journal."""
    task = asyncio.create_task(run.delete_session(stream_id))
    while not (task.done() or run.history.retention.memory.has_pending_deletions):
        await asyncio.sleep(0)
    return task


async def test_interrupted_deletion_stays_hidden_on_a_full_disk(tmp_path, capsys):
    with DaemonRun(path := tmp_path / "j") as run:
        stream_id = run.publish_session("secret", *["Xylophone"] * 200)
        deletion = await start_deletion(run, stream_id)
        deletion.cancel()
    assert query_database(path, "SELECT count(*) FROM finals") == [(200,)]
    with limit_file_size(1), DaemonRun(path) as run:
        assert not run.replay_events()
        assert not await run.list_sessions()
        with pytest.raises(RequestError):
            await run.read_session(stream_id)


async def test_open_session_keeps_finals_published_during_its_deletion(run):
    stream = run.open_stream("secret")
    for _ in range(200):
        run.publish_text(stream, "Xylophone")
    deletion = await start_deletion(run, stream.stream_id)
    run.publish_text(stream, "two words")
    assert summarize_events(run.replay_events()) == ["two words"]
    await deletion
    assert summarize_events(await run.read_session(stream.stream_id)) == ["two words"]
    assert [session.words for session in await run.list_sessions()] == [2]


async def test_delete_reports_that_a_reader_prevents_the_wipe(tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "_WIPE_TIMEOUT_S", 1)
    with DaemonRun(tmp_path / "j") as run:
        stream_id = run.publish_session("talk", "Xylophone")
        with contextlib.closing(sqlite3.connect(tmp_path / "j")) as reader:
            reader.executescript("BEGIN; SELECT * FROM finals;")
            with pytest.raises(RequestError, match="another program reads"):
                await run.delete_session(stream_id)
        await run.run_maintenance_until(lambda: b"ylophone" not in read_all_files(tmp_path))


@pytest.mark.parametrize("journalled", [True, False])
async def test_session_whose_start_has_expired_is_incomplete(tmp_path, journalled):
    with DaemonRun(
        tmp_path / "j" if journalled else None, max_memory_events=3, max_events=3
    ) as run:
        run.publish_session("gone", "zero")
        stream_id = run.publish_session("cut", "one", "two", "three")
        assert [(s.stream, s.words, s.incomplete) for s in await run.list_sessions()] == [
            ("cut", 2, True)
        ]
        assert summarize_events(await run.read_session(stream_id)) == ["two", "three"]
        assert not await run.search_texts("one")


@pytest.mark.parametrize("scenario", ["index damaged", "index removed", "journal replaced"])
async def test_index_that_does_not_match_the_journal_is_rebuilt(tmp_path, scenario):
    journal, index = tmp_path / "j", tmp_path / "j-index"
    with DaemonRun(journal) as run:
        run.publish_session("talk", "Xylophone")
        assert await run.search_texts("xylophone")
    assert index.stat().st_mode & 0o077 == 0
    if scenario == "index damaged":
        index.write_bytes(index.read_bytes()[:5000])
    else:
        (journal if scenario == "journal replaced" else index).unlink()
    with DaemonRun(journal) as run:
        run.publish_session("talk", "marimba")
        assert await run.search_texts("marimba") == ["marimba"]
        is_kept = scenario != "journal replaced"
        assert await run.search_texts("xylophone") == ["Xylophone"] * is_kept
        assert (b"ylophone" in read_all_files(tmp_path)) == is_kept


async def test_maintenance_is_throttled_only_while_a_stream_is_open(monkeypatch):
    sleeps, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleeps.append(seconds) or sleep(0))
    with DaemonRun() as run:
        await run.delete_session(run.publish_session("first", *["word"] * 120))
        assert sleeps and not any(sleeps)
        run.open_stream("live")
        await run.delete_session(run.publish_session("second", *["word"] * 120))
        assert any(sleeps)


WORD_FORMS = [
    ("en", "Her medications were changed, and that's that."),
    ("en", "That car is not a medication."),
    ("de", "Die Häuser der Ärztin"),
    ("ru", "Мы говорили о лекарствах"),
    ("it", "Le mie care amiche"),
    (None, "Call (555) 123-4567, or 555.987.6543 today."),
    ("en", "It is +44 20 7946 0958."),
    ("en", "It is 5551234567"),
    ("en", "Dial 555 123, then 4567, for 10,000,000 in 2020 or 2019."),
]


@pytest.mark.parametrize(
    ("query_text", "expected"),
    [
        *[("medication", [1, 0]), ("medications", [1, 0]), ("changing", [0]), ("thats", [0])],
        *[("haus", [2]), ("hauser", [2]), ("лекарство", [3]), ("care", [4]), ("cars", [1])],
        *[(number, [7, 5]) for number in ("5551234567", "555 1234567", "(555)123–4567")],
        *[(number, [7, 5]) for number in ("+1 555-123-4567", "1-555-123-4567", "123-4567")],
        *[("+15559876543 call", [5]), ("020 7946 0958", [6]), ("５５５１２３４５６７", [7, 5])],
        *[("555-123-4568", []), ("4567555", []), ("1000000", []), ("2019 2020", [8])],
        ("555 123 4567", [8, 7, 5]),
    ],
)
async def test_search_finds_word_forms_and_phone_numbers(query_text, expected):
    with DaemonRun() as run:
        stream = run.publisher.sequence.create_stream("talk")
        for language, text in WORD_FORMS:
            words = tuple(Word(word=word, start=0, end=1, confidence=1) for word in text.split())
            final = Hypothesis(
                utterance=0, final=True, words=words, audio_time=1, language=language
            )
            run.publisher.publish_event(stream.create_transcript(final))
        assert await run.search_texts(query_text) == [WORD_FORMS[index][1] for index in expected]


async def test_hit_of_a_word_form_or_a_phone_number_has_its_turn():
    with DaemonRun() as run:
        run.publish_session("call", "Which numbers? / It is 555 123 4567.")
        assert [(hit.speaker, hit.start) for hit in await run.search_hits("number")] == [(0, 1)]
        assert [(hit.speaker, hit.start) for hit in await run.search_hits("5551234567")] == [(1, 4)]


async def test_search_by_stream_pages_through_other_streams_hits(monkeypatch):
    monkeypatch.setattr(sessions, "_FILTER_BATCH_SIZE", 3)
    with DaemonRun() as run:
        for index in range(3):
            run.publish_session("rare", f"word {index}")
            run.publish_session("common", *["word"] * 7)
        first = await run.sessions.search_finals(
            SearchSessions(text="word", stream="rare", limit=2)
        )
        assert [hit.text for hit in first.hits] == ["word 2", "word 1"]
        assert await run.search_texts("word", stream="rare", page=first.next_page) == ["word 0"]
