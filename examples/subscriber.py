"""Prints every final, using only pyzmq and msgpack. Earlier events are not replayed."""

import os
import sys
from pathlib import Path

import msgpack
import zmq

session = os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.getuid()}"
directory = os.environ.get("KIKU_RUNTIME_DIR") or f"{session}/kiku"
if not Path(directory, "events.sock").exists():  # The system's daemon is in /run/kiku.
    print(f"waiting for a daemon in {directory}; KIKU_RUNTIME_DIR names another", file=sys.stderr)
socket = zmq.Context().socket(zmq.SUB)
socket.connect(f"ipc://{directory}/events.sock")
socket.subscribe(b"")  # or b"mic/" for one stream, or b"mic/final"

while True:
    topic, body = socket.recv_multipart()
    event = msgpack.unpackb(body)
    if event["type"] == "final" and event["text"]:
        print(f"{event['stream']}: {event['text']}", flush=True)
