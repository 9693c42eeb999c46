"""A minimal RTSP camera that serves 16 kHz audio to one client, interleaved over TCP."""

import contextlib
import socket
import struct
import threading

import numpy as np

_DESCRIPTION = (
    "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=camera\r\nt=0 0\r\n"
    "m=audio 0 RTP/AVP 96\r\na=rtpmap:96 L16/16000/1\r\na=control:sound\r\n"
)
_HEADERS = {
    "DESCRIBE": f"Content-Type: application/sdp\r\nContent-Length: {len(_DESCRIPTION)}\r\n",
    "SETUP": "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n",
}
_PACKET_BYTES = 640


@contextlib.contextmanager
def serve_camera(pcm):
    """Serve `pcm`, and yield the URL."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=_serve_client, args=(listener, pcm), daemon=True).start()
        yield f"rtsp://127.0.0.1:{listener.getsockname()[1]}/live"


def _serve_client(listener, pcm):
    with listener.accept()[0] as client, client.makefile() as requests:
        method = None
        while method != "PLAY":
            lines = list(iter(lambda: requests.readline().strip(), ""))
            method = lines[0].split()[0]
            sequence = next(line for line in lines if line.startswith("CSeq"))
            body = _DESCRIPTION if method == "DESCRIBE" else ""
            response = f"RTSP/1.0 200 OK\r\n{sequence}\r\n{_HEADERS.get(method, '')}\r\n{body}"
            client.sendall(response.encode())
        audio = np.frombuffer(pcm, "<i2").astype(">i2").tobytes()
        for packet_index, offset in enumerate(range(0, len(audio), _PACKET_BYTES)):
            packet = struct.pack(">BBHII", 0x80, 96, packet_index, offset // 2, 1)
            packet += audio[offset : offset + _PACKET_BYTES]
            client.sendall(struct.pack(">cBH", b"$", 0, len(packet)) + packet)
