"""A mock of the Hugging Face hub on loopback, which serves weights through the Xet protocol."""

import hashlib
import json
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import hf_xet

XET_FILENAME = "model.safetensors"
CHUNK_BYTES = 64 * 1024


class MockHub(ThreadingHTTPServer):
    """Serves the files in `directory` as one `revision` of `model`, and rejects every token."""

    def __init__(self, directory, model, revision):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.directory, self.model, self.revision = directory, model, revision
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.download_counts = Counter()
        self.corrupt_response_count = 0
        """The number of following plain HTTP downloads whose last byte is wrong."""
        self.xet_hash = hf_xet.hash_files([str(directory / XET_FILENAME)])[0].hash


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub = self.server
        directory, _, filename = self.path.rpartition("/")
        if self.path == "/xet-token":
            headers = {
                "X-Xet-Cas-Url": hub.url,
                "X-Xet-Access-Token": "token",
                "X-Xet-Token-Expiration": int(time.time()) + 3600,
            }
            self._write_response(200, headers=headers)
        elif directory == "/v1/reconstructions":
            self._send_reconstruction()
        elif self.path == "/xorb":
            hub.download_counts[XET_FILENAME] += 1
            self._write_response(206, b"".join(self._serialize_chunks()))
        elif "/reconstructions" in directory:
            self._write_response(404)  # The client falls back to version 1 of the API.
        elif directory != f"/{hub.model}/resolve/{hub.revision}" or "Authorization" in self.headers:
            self._write_response(401)
        else:
            self._send_file(filename)

    do_HEAD = do_GET

    def _send_file(self, filename):
        hub = self.server
        content = (hub.directory / filename).read_bytes()
        headers = {"X-Repo-Commit": hub.revision}
        if filename == XET_FILENAME:
            headers["ETag"] = hashlib.sha256(content).hexdigest()
            headers |= {"X-Xet-Hash": hub.xet_hash, "X-Xet-Refresh-Route": f"{hub.url}/xet-token"}
        else:
            headers["ETag"] = hashlib.sha1(b"blob %d\0%b" % (len(content), content)).hexdigest()
        if self.command == "GET":
            hub.download_counts[filename] += 1
            if hub.corrupt_response_count:
                hub.corrupt_response_count -= 1
                content = content[:-1] + bytes([content[-1] ^ 1])
        self._write_response(200, content, headers)

    def _send_reconstruction(self):
        """Describe the file as one term, which covers every chunk of one xorb."""
        hub = self.server
        size = (hub.directory / XET_FILENAME).stat().st_size
        if int(self.headers.get("Range", "bytes=0-").removeprefix("bytes=").split("-")[0]) >= size:
            return self._write_response(416)
        chunks = self._serialize_chunks()
        chunk_range = {"start": 0, "end": len(chunks)}
        url_range = {"start": 0, "end": sum(map(len, chunks)) - 1}
        source = {"range": chunk_range, "url": f"{hub.url}/xorb", "url_range": url_range}
        reconstruction = {
            "offset_into_first_range": 0,
            "terms": [{"hash": hub.xet_hash, "unpacked_length": size, "range": chunk_range}],
            "fetch_info": {hub.xet_hash: [source]},
        }
        return self._write_response(200, json.dumps(reconstruction).encode())

    def _serialize_chunks(self):
        """A chunk's header is version 0, its stored size, compression 0 (none) and its size."""
        content = (self.server.directory / XET_FILENAME).read_bytes()
        chunks = (content[i : i + CHUNK_BYTES] for i in range(0, len(content), CHUNK_BYTES))
        return [(b"\0" + len(chunk).to_bytes(3, "little")) * 2 + chunk for chunk in chunks]

    def _write_response(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)
