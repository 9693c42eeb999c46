"""Converts a final that matches a search to hits, each with the words of one speaker."""

import functools
from collections.abc import Sequence

from kiku.clients.messages import FinalEvent, Word
from kiku.clients.requests import Hit
from kiku.clients.spacing import join_words
from kiku.clients.transcripts import split_turns
from kiku.daemon.outputs.search_terms import find_matches, parse_query


def build_hits(final: FinalEvent, query_text: str, speaker_names: Sequence[str]) -> list[Hit]:
    """Return a hit for each speaker turn that has every query word, newest first.

    If no turn has them all, each turn that has one of them is a hit.
    """
    query = parse_query(query_text, frozenset([final.language]))
    build_hit = functools.partial(_build_hit, final, speaker_names)
    words = [word for word in final.words if not word.filler]
    speaker_turns = split_turns(words)
    matches = find_matches([word.word for word in words], final.language, query)
    if len(speaker_turns) <= 1:
        return [build_hit(words[matches[0][0] if matches else 0] if words else None)]
    complete_hits: list[Hit] = []
    partial_hits: list[Hit] = []
    turn_start = 0
    for turn in speaker_turns:
        turn_indices = range(turn_start, turn_start := turn_start + len(turn))
        if turn_matches := [match for match in matches if match[0] in turn_indices]:
            is_complete = {spellings for _, spellings in turn_matches} == set(query)
            hit = build_hit(words[turn_matches[0][0]], join_words(turn))
            (complete_hits if is_complete else partial_hits).append(hit)
    # The index holds `final.text`, whose terms can differ from those of the separate words.
    return (complete_hits or partial_hits)[::-1] or [build_hit(None)]


def _build_hit(
    final: FinalEvent,
    speaker_names: Sequence[str],
    first_match: Word | None,
    turn_text: str | None = None,
) -> Hit:
    speaker = first_match.speaker if first_match else None
    names = {index: name for index, name in enumerate(speaker_names) if name}
    return Hit(
        stream_id=final.stream_id,
        stream=final.stream,
        utterance=final.utterance,
        time=final.time,
        start=first_match.start if first_match else final.audio_time,
        speaker=speaker,
        speaker_name=None if speaker is None else names.get(speaker),
        text=turn_text or final.text,
    )
