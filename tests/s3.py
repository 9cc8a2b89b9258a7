"""An S3 server (moto), and a proxy before it that fails on request. Both are on loopback only."""

import subprocess
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.workers.cluster.processes import LOOPBACK, free_port, is_listening, python, wait_until

S3_ON_LOOPBACK = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
}
_ERRORS = {503: "SlowDown", 500: "InternalError", 403: "AccessDenied"}


@dataclass
class Bucket:
    endpoint: str
    client: object
    name = "sprank"

    def uri(self, key, login=""):
        options = f"endpoint_override={self.endpoint}&scheme=http&region=us-east-1"
        return f"s3://{login and f'{login}@'}{self.name}/{key}?{options}"

    def upload(self, folder, key):
        for file in filter(Path.is_file, folder.rglob("*")):
            self.write(f"{key}/{file.relative_to(folder)}", file.read_bytes())

    def write(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def read(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def keys(self, prefix):
        listing = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for entry in listing.get("Contents", [])]


@contextmanager
def serve_bucket():
    import boto3

    port, quiet = free_port(), subprocess.DEVNULL
    server = ("-m", "moto.server", "-H", LOOPBACK, "-p", port)
    with python(*server, stdout=quiet, stderr=quiet), pytest.MonkeyPatch.context() as patch:
        for name, value in S3_ON_LOOPBACK.items():
            patch.setenv(name, value)
        wait_until(lambda: is_listening(port))
        client = boto3.client("s3", endpoint_url=f"http://{LOOPBACK}:{port}")
        client.create_bucket(Bucket=Bucket.name)
        yield Bucket(f"{LOOPBACK}:{port}", client)


@dataclass
class Request:
    method: str
    path: str
    headers: object


class Proxy(ThreadingHTTPServer):
    """`fault(request)` decides each request's fate.

    None passes it on; a status answers with that error; "down" hangs up; "lost" passes it on and
    then hangs up; "cut" hangs up in the middle of the answer.
    """

    def __init__(self, bucket):
        super().__init__((LOOPBACK, 0), _Handler)
        self.target, self.requests = bucket.endpoint, []
        self.sent = []
        """The size of each answer's content."""
        self.uri = Bucket(f"{LOOPBACK}:{self.server_port}", bucket.client).uri
        self.mend()

    def mend(self):
        self.fault = lambda request: None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        request, body = Request(self.command, self.path, self.headers), self._body()
        self.server.requests.append(request)
        fault = self.server.fault(request)
        self.close_connection = isinstance(fault, str)
        if fault in _ERRORS:
            content = f"<Error><Code>{_ERRORS[fault]}</Code></Error>".encode()
            self._answer(fault, {"Content-Length": len(content)}, content)
        elif fault != "down":
            status, headers, content = self._forward(body)
            if fault != "lost":
                self._answer(status, headers, content[: len(content) // 2] if fault else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def _body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        chunks = []
        while size := int(self.rfile.readline(), 16):
            chunks.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(chunks)

    def _forward(self, body):
        with closing(HTTPConnection(self.server.target)) as moto:
            moto.request(self.command, self.path, body, _end_to_end(self.headers))
            answer = moto.getresponse()
            content = answer.read()
        headers = {"Content-Length": len(content)} | _end_to_end(answer.headers)
        return answer.status, headers, content

    def _answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.server.sent.append(len(content))
            self.wfile.write(content)


def _end_to_end(headers):
    own = "Connection", "Transfer-Encoding", "Expect"
    return {name.title(): value for name, value in headers.items() if name.title() not in own}
