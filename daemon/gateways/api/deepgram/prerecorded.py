"""POST /v1/listen."""

import asyncio
import itertools
import uuid
from collections.abc import Callable, Sequence

from aiohttp import web

from kiku.clients.messages import FinalEvent, Word
from kiku.clients.spacing import join_words
from kiku.daemon.errors import RequestError
from kiku.daemon.gateways.api.deepgram import results
from kiku.daemon.gateways.api.deepgram.query import HEADERLESS_ADVICE, Query, read_request_query
from kiku.daemon.gateways.api.deepgram.results import Fields
from kiku.daemon.gateways.api.errors import create_url_error
from kiku.daemon.gateways.api.text_formatting import rank_languages
from kiku.daemon.gateways.api.upload import Upload
from kiku.decoder.text.languages import ENGLISH
from kiku.decoder.text.punctuation import is_sentence_end

_PARAGRAPH_PAUSE_S = 1.5


class PrerecordedExchange(Upload):
    headerless_advice = HEADERLESS_ADVICE

    async def build_response(self) -> None:
        query = await read_request_query(self.request)
        if self.request.content_type == "application/json":
            raise create_url_error()
        if self.request.content_type == "multipart/form-data":
            raise RequestError("bad_request", "send the audio as the whole body, not in a form")
        await self.spool_audio(self.request.content.read)
        channels = await self.transcribe_channels(
            query.request, multichannel=query.is_multichannel, raw_format=query.raw_format
        )
        self.response = await asyncio.to_thread(self._format_response, query, channels)

    def _format_response(
        self, query: Query, channels: Sequence[Sequence[FinalEvent]]
    ) -> web.Response:
        result_fields: Fields = {"channels": [_build_channel(each, query) for each in channels]}
        if query.utterance_pause_s is not None:
            result_fields["utterances"] = _build_utterances(
                channels, query, query.utterance_pause_s
            )
        request_id, sha256 = self.request_id, self.sha256.hexdigest()
        metadata = results.build_metadata(
            request_id, query, sha256, self.duration_s, self.channel_count
        )
        return web.json_response(
            {"metadata": metadata, "results": result_fields}, headers={"dg-request-id": request_id}
        )


def _collect_words(finals: Sequence[FinalEvent], query: Query) -> list[Word]:
    return [word for final in finals for word in query.formatting.format_words(final)]


def _build_channel(finals: Sequence[FinalEvent], query: Query) -> Fields:
    words, codes = _collect_words(finals, query), rank_languages(finals)
    best = results.build_alternative(words, query, codes)
    if query.has_paragraphs:
        best["paragraphs"] = _build_paragraphs(words)
    fields: Fields = {"alternatives": [best]}
    return (
        fields | {"detected_language": [*codes, ENGLISH][0]} if query.detects_language else fields
    )


def _build_utterances(
    channels: Sequence[Sequence[FinalEvent]], query: Query, pause_s: float
) -> list[Fields]:
    def is_boundary(before: Word, after: Word) -> bool:
        return after.speaker != before.speaker or after.start - before.end >= pause_s

    runs = [
        (index, run)
        for index, finals in enumerate(channels)
        for run in _split_words(_collect_words(finals, query), is_boundary)
    ]
    return [
        {
            **_get_time_fields(run),
            **_get_speaker_fields(run),
            **results.build_alternative(run, query, rank_languages(channels[index])[:1]),
            "channel": index,
            "id": str(uuid.uuid4()),
        }
        for index, run in sorted(runs, key=lambda each: each[1][0].start)
    ]


def _build_paragraphs(words: Sequence[Word]) -> Fields:
    def is_boundary(before: Word, after: Word) -> bool:
        has_paused = is_sentence_end(before.word) and after.start - before.end >= _PARAGRAPH_PAUSE_S
        return has_paused or after.speaker != before.speaker

    texts, paragraphs = [], []
    for run in _split_words(words, is_boundary):
        label = "" if run[0].speaker is None else f"Speaker {run[0].speaker}: "
        texts.append(f"\n{label}{join_words(run)}")
        sentences = _split_words(run, lambda before, _: is_sentence_end(before.word))
        paragraphs.append(
            {
                "sentences": [
                    {"text": join_words(each), **_get_time_fields(each)} for each in sentences
                ],
                "num_words": len(run),
                **_get_time_fields(run),
                **_get_speaker_fields(run),
            }
        )
    return {"transcript": "\n".join(texts), "paragraphs": paragraphs}


def _split_words(
    words: Sequence[Word], is_boundary: Callable[[Word, Word], bool]
) -> list[list[Word]]:
    runs = [[words[0]]] if words else []
    for before, after in itertools.pairwise(words):
        if is_boundary(before, after):
            runs.append([])
        runs[-1].append(after)
    return runs


def _get_time_fields(run: Sequence[Word]) -> Fields:
    return {"start": run[0].start, "end": run[-1].end}


def _get_speaker_fields(run: Sequence[Word]) -> Fields:
    return {} if run[0].speaker is None else {"speaker": run[0].speaker}
