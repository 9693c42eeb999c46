import json

import pytest
from openai import BadRequestError, NotFoundError

from kiku.clients.messages import FinalEvent, Word
from kiku.daemon.gateways.api.openai.form import read_form
from kiku.daemon.gateways.api.openai.replies import build_response
from support.api import fetch_json, normalize_text, validate_model
from support.recordings import convert_audio, make_wav


@pytest.fixture
def transcribe(openai, speech):
    def transcribe(file=None, **options):
        file = ("fox.wav", make_wav(speech.fox)) if file is None else file
        return openai.audio.transcriptions.create(file=file, model="whisper-1", **options)

    return transcribe


def test_results_match_transcribe_and_have_timestamps(transcribe, sample, sentences):
    response = transcribe(
        sample, response_format="verbose_json", timestamp_granularities=["word", "segment"]
    )
    assert validate_model(response).text == " ".join(sentences)
    assert [segment.text for segment in response.segments] == [f" {each}" for each in sentences]
    assert [word.word for word in response.words] == [w.strip(",.") for w in response.text.split()]
    times = [time for word in response.words for time in (word.start, word.end)]
    assert times == sorted(times) and 7 < times[-1] < response.duration == pytest.approx(
        7.905, 0.01
    )
    assert response.language == "english"


def test_an_m4a_whose_index_comes_last_is_read_whatever_its_name(
    transcribe, sample, plain_sentences, tmp_path
):
    m4a = convert_audio(sample, tmp_path / "a.m4a", "-t 3.2 -ar 44100 -ac 2").read_bytes()
    assert m4a.index(b"moov") > m4a.index(b"mdat")
    response = validate_model(transcribe(("blob.wav", m4a), include=["logprobs"], temperature=0.2))
    assert response.text == "".join(each.token for each in response.logprobs).strip()
    assert normalize_text(response.text) == plain_sentences[0]


def test_text_and_subtitles_come_as_text(transcribe, plain_sentences):
    text = transcribe(response_format="text", language="en-US")
    assert normalize_text(text) == f"{plain_sentences[0]}\n"
    for format, head in (("srt", "1\n00:00:00,"), ("vtt", "WEBVTT\n\n00:00:00.")):
        cues = transcribe(response_format=format)
        assert cues.startswith(head) and text.strip() in " ".join(cues.split())


def test_streamed_deltas_add_up_to_the_text(transcribe, sample, sentences):
    *deltas, done = map(validate_model, transcribe(sample, stream=True))
    assert [each.delta for each in deltas] == [sentences[0], f" {sentences[1]}"]
    assert (done.type, done.text) == ("transcript.text.done", " ".join(sentences))


def test_the_names_in_a_prompt_and_keywords_are_custom_words(transcribe):
    prompt = "The tale of the QuickBrown one, who is Not here."
    text = transcribe(prompt=prompt, keywords=["LazyDog"]).text
    assert text.strip(",.") == "The QuickBrown fox jumps over the LazyDog"


def test_a_prose_prompt_does_not_capitalise_common_words(transcribe):
    prompt = "A user asks Dog Assistant about the Fox, who is Lazy."
    assert transcribe(prompt=prompt).text == transcribe().text


@pytest.mark.parametrize("format", ["srt", "vtt", "verbose_json"])
def test_a_format_that_cannot_stream_is_served_unstreamed(transcribe, format):
    response = transcribe(response_format=format, extra_body={"stream": True})
    assert "quick brown fox" in (response.text if format == "verbose_json" else response)


def test_the_diarized_form_has_a_segment_for_each_turn():
    labelled_words = [("Yes?", 0), ("No,", 1), ("thanks.", 1)]
    words = [
        Word(word=w, start=n, end=n + 1, confidence=0, speaker=s)
        for n, (w, s) in enumerate(labelled_words)
    ]
    envelope = {"stream": "", "stream_id": "", "epoch": 0, "seq": 0, "time": 0, "audio_time": 3}
    final = FinalEvent(utterance=0, text="Yes? No, thanks.", verbatim="", words=words, **envelope)
    form = read_form([("response_format", "diarized_json"), ("chunking_strategy", "auto")])
    segments = json.loads(build_response(form, [final], 3).text)["segments"]
    assert form.request.speakers == "auto"
    assert [(s["speaker"], s["text"], s["start"], s["end"]) for s in segments] == [
        ("A", "Yes?", 0, 1),
        ("B", "No, thanks.", 1, 3),
    ]


@pytest.mark.parametrize(
    ("options", "param"),
    [
        ({"known_speaker_names": ["Ann"]}, "known_speaker_names"),
        ({"extra_body": {"translate": True}}, "translate"),
        ({"response_format": "tsv"}, "response_format"),
        ({"timestamp_granularities": ["word"]}, "timestamp_granularities"),
        ({"language": "klingon"}, "language"),
        ({"language": "klingon", "stream": True}, "language"),
        ({"keywords": ["x" * 101]}, "keywords"),
        ({"prompt": "x" * 600_000}, "prompt"),
    ],
)
def test_an_unsupported_parameter_is_rejected_by_name(transcribe, options, param):
    with pytest.raises(BadRequestError) as raised:
        transcribe(**options)
    assert (raised.value.param, raised.value.type) == (param, "invalid_request_error")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "it is empty"),
        (b"not audio at all" * 100, "not a known audio format; give bare samples a WAV header"),
        (b"http://127.0.0.1:1/a.wav", "fetches nothing"),
    ],
    ids=["empty", "unknown", "url"],
)
def test_a_non_audio_file_is_rejected_with_the_reason(transcribe, content, reason):
    with pytest.raises(BadRequestError, match=reason):
        transcribe(("a.wav", content))


def test_a_truncated_file_is_decoded_and_reported(openai, speech, plain_sentences):
    file = ("a.wav", make_wav(speech.fox, length=len(speech.both)))
    response = openai.audio.transcriptions.with_raw_response.create(file=file, model="any")
    assert normalize_text(response.parse().text) == plain_sentences[0]
    assert "truncated" in response.headers["Kiku-Warning"]


FORM = "multipart/form-data; boundary=b"
PART = b'--b\r\nContent-Disposition: form-data; name="%s"\r\n\r\n%s\r\n'


@pytest.mark.parametrize(
    ("kind", "body", "reason"),
    [
        ("application/json", b"{}", "send multipart/form-data"),
        ("multipart/form-data", b"", "cannot be read"),
        (FORM, b"", "cannot be read"),
        (FORM, PART % (b"file", b"RIFF, and no closing boundary"), "cannot be read"),
        (FORM, b"--b\r\nno header\r\n\r\n", "cannot be read"),
        (FORM, PART % (b"prompt", b"\xff") + b"--b--\r\n", "cannot be read"),
        (FORM, PART % (b"model", b"m") + b"--b--\r\n", "file: it is missing"),
    ],
)
def test_a_malformed_form_gets_a_400(daemon, kind, body, reason):
    status, response = fetch_json(
        daemon, "POST", "/v1/audio/transcriptions", body, Content_Type=kind
    )
    assert status == 400 and reason in response["error"]["message"]


def test_any_model_is_found_and_other_routes_are_not(openai, speech):
    assert [validate_model(model).id for model in openai.models.list()] == ["kiku"]
    assert openai.models.retrieve("Systran/whisper").id == "Systran/whisper"
    with pytest.raises(NotFoundError, match="does not have '/v1/audio/translations'"):
        openai.audio.translations.create(file=("a.wav", make_wav(speech.fox)), model="whisper-1")
