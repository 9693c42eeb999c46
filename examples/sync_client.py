"""Sends a 16-bit WAV file, then prints its words with their times: sync_client.py FILE."""

import sys
import wave

from kiku.clients import Client, EndEvent, FinalEvent

client = Client()
events = client.listen("example")  # from this moment on, however late it is read

with (
    wave.open(sys.argv[1]) as audio,
    client.open_stream(
        "example", rate=audio.getframerate(), channels=audio.getnchannels()
    ) as sender,
):
    while chunk := audio.readframes(4000):
        sender.write(chunk)

for event in events:
    if isinstance(event, FinalEvent):
        for word in event.words:
            print(f"{word.start:6.2f} {word.word}")
    elif isinstance(event, EndEvent):
        break
