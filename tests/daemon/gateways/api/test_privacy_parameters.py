"""`redact`, `store`, `tag` and the request's ID, through each API."""

from kiku.dsp.audio_reader import read_audio
from support.daemons import wait_until
from support.recordings import encode_pcm16


def list_stream_ids(daemon, tag):
    return [each.stream_id for each in daemon.client.list_sessions(tags=[tag])]


def test_deepgram_redacts_and_stores_its_request_id_and_tag(daemon, deepgram, corpora):
    audio = (corpora.parent / "faults" / "digits-40000007.flac").read_bytes()
    response = deepgram.media.transcribe_file(request=audio, redact="pci", tag="customer-7")
    assert response.results.channels[0].alternatives[0].transcript == "[redacted]"
    [stream_id] = list_stream_ids(daemon, "customer-7")
    assert list_stream_ids(daemon, response.metadata.request_id) == [stream_id]
    assert "0000" not in str(
        [getattr(each, "text", "") for each in daemon.client.read_session(stream_id)]
    )


def test_a_reopened_stream_keeps_the_sensitive_context(daemon, deepgram, corpora):
    card = read_audio(corpora.parent / "faults" / "digits-40000007.flac")
    order = read_audio(next((corpora / "orders").rglob("0075d273*")))  # "a twelve ounce coffee"
    options = {"encoding": "linear16", "sample_rate": "16000", "endpointing": "false"}
    with deepgram.connect(model="nova-3", redact="pci", **options) as socket:

        def transcribe_samples(samples):
            socket.send_media(encode_pcm16(samples))
            socket.send_finalize()
            texts = []
            for results in socket:
                texts.append(results.channel.alternatives[0].transcript)
                if results.from_finalize:
                    break
            return " ".join(texts)

        assert "12" in transcribe_samples(order)
        transcribe_samples(card)
        wait_until(lambda: not daemon.client.status()["streams"])
        assert "[redacted]" in transcribe_samples(order)


def test_openai_redacts_and_stores_its_request_id(daemon, openai, corpora):
    path = corpora.parent / "faults" / "digits-40000007.flac"
    response = openai.audio.transcriptions.with_raw_response.create(
        model="any", file=path, extra_body={"redact": "pci"}
    )
    assert response.parse().text.startswith("[REDACTED]")
    assert len(list_stream_ids(daemon, response.headers["x-request-id"])) == 1


def test_realtime_session_keeps_the_tags_of_its_url_after_an_update(daemon, openai):
    with openai.realtime.connect(extra_query={"tag": "customer-8"}) as connection:
        session_id = connection.recv().session.id
        transcription = {"input": {"transcription": {"language": "en"}}}
        connection.session.update(session={"type": "transcription", "audio": transcription})
        connection.input_audio_buffer.append(audio="AAAA" * 6400)
        connection.input_audio_buffer.commit()
        next(each for each in connection if each.type.endswith("completed"))
    [stream_id] = list_stream_ids(daemon, "customer-8")
    assert list_stream_ids(daemon, session_id) == [stream_id]
