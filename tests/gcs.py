"""As much of Google Cloud Storage's JSON API as pyarrow uses, on loopback. It fails on request.

It is a process of its own, since pyarrow holds the GIL during some requests.
"""

import json
import re
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from tests.workers.cluster.processes import LOOPBACK, free_port, is_listening, python, wait_until

BUCKET = "sprank"


@dataclass
class Gcs:
    """The server's state is in a folder, which it shares with the test."""

    folder: Path
    port: int

    @property
    def objects(self):
        return self.folder / BUCKET

    def uri(self, key, scheme="gs"):
        """Anonymous, or pyarrow would ask a metadata service for credentials."""
        options = f"endpoint_override={LOOPBACK}:{self.port}&scheme=http"
        return f"{scheme}://anonymous@{BUCKET}/{key}?{options}"

    def fail(self, operation, status=503):
        """From now on. The operations are the methods of `_Handler` from `describe` on."""
        (self.folder / "faults").write_text(json.dumps({operation: status}))
        (self.folder / "failed").write_text("")

    def mend(self):
        (self.folder / "faults").write_text("{}")

    def failures(self):
        """How many requests have failed since `fail`."""
        return len((self.folder / "failed").read_text().split())


@contextmanager
def serve_gcs(folder):
    gcs = Gcs(folder, free_port())
    gcs.mend()
    with python("-m", "tests.gcs", folder, gcs.port):
        wait_until(lambda: is_listening(gcs.port))
        yield gcs


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        gcs, url = self.server.gcs, urlsplit(self.path)
        self.key, self.query = unquote(url.path.partition("/o/")[2]), dict(parse_qsl(url.query))
        self.body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.objects, operation = gcs.objects, self._operation()
        if status := json.loads((gcs.folder / "faults").read_text()).get(operation.__name__):
            with (gcs.folder / "failed").open("a") as failed:
                print(status, file=failed)
            self._answer(status)
        elif self.key and not (self.objects / self.key).is_file():
            self._answer(404)
        else:
            operation()

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def _operation(self):
        if self.command != "GET":
            return {"POST": self.begin, "PUT": self.upload, "DELETE": self.delete}[self.command]
        if not self.key:
            return self.list
        if self.query.get("alt") != "media":
            return self.describe
        return self.download_range if self.headers["Range"] else self.download

    def _answer(self, status, content=b"", headers=None):
        self.send_response_only(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def _metadata(self, key):
        size = (self.objects / key).stat().st_size
        return {"bucket": BUCKET, "name": key, "size": size, "generation": 1}

    def describe(self):
        self._answer(200, json.dumps(self._metadata(self.key)).encode())

    def list(self):
        files = filter(Path.is_file, sorted(self.objects.rglob("*")))
        keys = [file.relative_to(self.objects).as_posix() for file in files]
        found = [
            self._metadata(key) for key in keys if key.startswith(self.query.get("prefix", ""))
        ]
        self._answer(200, json.dumps({"items": found}).encode())

    def download(self):
        self._answer(200, (self.objects / self.key).read_bytes())

    def download_range(self):
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        self._answer(206, (self.objects / self.key).read_bytes()[first : last + 1])

    def begin(self):
        name = quote(self.query.get("name") or json.loads(self.body)["name"])
        self.server.received = b""
        self._answer(200, headers={"Location": f"http://{self.headers['Host']}/?name={name}"})

    def upload(self):
        self.server.received += self.body
        if self.headers["Content-Range"].endswith("/*"):  # more is to come
            size = len(self.server.received)
            self._answer(308, headers={"Range": f"bytes=0-{size - 1}"} if size else {})
        else:
            self.key = self.query["name"]
            (self.objects / self.key).parent.mkdir(parents=True, exist_ok=True)
            (self.objects / self.key).write_bytes(self.server.received)
            self.describe()

    def delete(self):
        (self.objects / self.key).unlink()
        self._answer(204)


if __name__ == "__main__":
    server = ThreadingHTTPServer((LOOPBACK, int(sys.argv[2])), _Handler)
    server.gcs = Gcs(Path(sys.argv[1]), server.server_port)
    server.serve_forever()
