import random
import string

from markdown_it import MarkdownIt

from kiku.clients.transcripts import format_transcript
from kiku.daemon.outputs.events import EventSequence
from tests.clients.test_transcripts import make_final

SENTENCE = "We walked along the river until the evening came."


def test_turns_merge_into_paragraphs_with_timestamps():
    finals = [
        make_final("@0 Good morning.", 3661),
        make_final("@0 Does it hurt? @1 um Only at night.", 3663),
        make_final("@1 Not now.", 3667),
    ]
    assert format_transcript(finals, "md", speaker_names=["Dr. Lee"]) == (
        "[01:01:01] **Dr. Lee:** Good morning. Does it hurt?\n\n"
        "[01:01:04] **Speaker 2:** Only at night. Not now.\n"
    )


def test_long_turn_breaks_at_a_pause_between_sentences():
    finals = [make_final(SENTENCE, 3 * index + 2 * (index >= 7)) for index in range(10)]
    paragraphs = format_transcript(finals, "md").split("\n\n")
    assert [paragraph.count(SENTENCE) for paragraph in paragraphs] == [7, 3]


def test_paragraph_length_is_limited_without_pauses_or_punctuation():
    paragraphs = format_transcript([make_final(" ".join(["word"] * 2000))], "md").split("\n\n")
    assert sum(paragraph.count("word") for paragraph in paragraphs) == 2000
    assert max(map(len, paragraphs)) < 2100


def test_streams_and_recordings_never_share_a_paragraph():
    finals = [make_final("Good night.", 60), make_final("Good morning.", 2)]
    events = [EventSequence().create_stream("mic").create_transcript(each) for each in finals]
    for each in (finals, events, events[::-1]):
        assert sorted(filter(None, format_transcript(each, "md").splitlines())) == [
            "[00:00:02] Good morning.",
            "[00:01:00] Good night.",
        ]


def test_command_without_words_is_shown():
    final = make_final("@0", 4, command="lights")
    assert format_transcript([final], "md") == "[00:00:04] \\[lights\\]\n"


def test_words_and_names_render_as_the_same_text():
    rng, parser = random.Random(0), MarkdownIt().enable(["strikethrough", "table"])
    parts = [*string.punctuation.replace("@", ""), "x", "<b>", "&amp;", "[x](y)", "**", "~~", "1."]
    for _ in range(300):
        name, *words = ("".join(rng.choices(parts, k=rng.randint(1, 5))) for _ in range(4))
        final = make_final(f"@0 {' '.join(words)}")
        _, inline, _ = parser.parse(
            format_transcript([final], "md", speaker_names=[name], verbatim=True)
        )
        assert [token.content or token.type for token in inline.children] == [
            *("[00:00:00] ", "strong_open", f"{name}:", "strong_close", f" {' '.join(words)}")
        ]
