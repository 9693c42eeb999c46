"""A raw client written from docs/protocol.md alone, which can violate the protocol."""

import msgpack
import zmq

from support.daemons import TIMEOUT_S


class Peer:
    def __init__(self, daemon, socket_type=zmq.DEALER):
        self.socket = zmq.Context.instance().socket(socket_type)
        self.socket.linger, self.socket.rcvtimeo = 0, TIMEOUT_S * 1000
        self.socket.connect(f"ipc://{daemon.runtime_dir}/control.sock")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, message_type, *payload, **fields):
        self.socket.send_multipart(
            [msgpack.packb({"v": 1, "type": message_type, **fields}), *payload]
        )

    def receive(self, *message_types):
        """Return the next response whose type is in `message_types`."""
        while (response := msgpack.unpackb(self.socket.recv()))["type"] not in message_types:
            assert response["type"] != "error", response
        return response

    def open(self, name, **fields):
        self.send("open", stream=name, **fields)
        return self.receive("opened", "error")

    def send_empty_streams(self, name, times=1):
        """Open and close `times` empty streams, which generates events cheaply."""
        for _ in range(times):
            assert self.open(name)["type"] == "opened"
            self.send("close")
            self.receive("end")
