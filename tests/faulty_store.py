"""Moto's S3 server behind a proxy that can spoil requests, both on loopback."""

import contextlib
import http.client
import http.server
import os
import socket
import sys
import threading
import time
from collections import Counter

import boto3
import s3fs

from tests.helpers import free_port, wait_for
from tests.processes import Process

KINDS = ("list", "head", "get", "ranged get", "put", "delete")
# A lost request has had its effect, and a cut one has sent half of its reply.
FAULTS = ("stall", "drop", "lose", "cut", "fail", "throttle")
_ERRORS = {"fail": (500, "InternalError"), "throttle": (503, "SlowDown"), "forbid": (403, "AccessDenied")}


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        store, body = self.server.store, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        kind = "list" if "list-type" in self.path else "ranged get" if self.headers["Range"] else self.command.lower()
        with store.lock:
            fault = store.rule(kind, self.path) if store.allows(self.headers, self.path) else "forbid"
            store.seen[kind, fault] += 1
        time.sleep(store.delay)
        if fault in _ERRORS:
            status, code = _ERRORS[fault]
            return self.reply(status, [], f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())
        self.close_connection = bool(fault)
        if fault == "stall":
            self.connection.recv(1)  # until the client gives up
        if fault in ("stall", "drop"):
            return None
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", store.moto_port)) as upstream:
            upstream.request(self.command, self.path, body, {k: v for k, v in self.headers.items() if k != "Expect"})
            response = upstream.getresponse()
            headers = [(k, v) for k, v in response.getheaders() if k.lower() not in ("connection", "transfer-encoding")]
            content = response.read()
        if fault == "lose" or (fault == "cut" and not content):
            return None
        return self.reply(response.status, headers, content, len(content) // 2 if fault == "cut" else None)

    def reply(self, status, headers, content, upto=None):
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(content)} | dict(headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content[:upto])

    do_GET = do_HEAD = do_PUT = do_DELETE = do_POST = answer


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, *_):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(*_)


class FaultyStore(contextlib.ExitStack):
    """With the bucket `data`. `rule(kind, path)` names a request's fault, or None. `direct` bypasses the proxy."""

    def __init__(self):
        super().__init__()
        self.moto_port, self.lock, self.delay, self.seen = free_port(), threading.Lock(), 0, Counter()
        self.allows = lambda headers, path: True
        self.spoil(None)
        self.enter_context(Process([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", self.moto_port]))
        server = self.enter_context(_Server(("127.0.0.1", 0), _Handler))
        server.store = self
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self.callback(server.shutdown)
        self.callback(os.environ.update, AWS_ENDPOINT_URL=os.environ.get("AWS_ENDPOINT_URL", "http://127.0.0.1:9"))
        os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.server_port}", AWS_EC2_METADATA_DISABLED="true")
        os.environ.update(AWS_ACCESS_KEY_ID="testing-key-id", AWS_SECRET_ACCESS_KEY="testing-secret-key")
        os.environ.update(AWS_DEFAULT_REGION="us-east-1")
        s3fs.S3FileSystem.clear_instance_cache()
        self.callback(s3fs.S3FileSystem.clear_instance_cache)
        wait_for(self._listening)
        endpoint = f"http://127.0.0.1:{self.moto_port}"
        boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="data")
        self.direct = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)

    def spoil(self, fault, kind=None, where="", first=0, times=float("inf")):
        """From the matching request number `first` on, so many `times`."""
        count = Counter()

        def rule(its_kind, path):
            count["met"] += (matching := kind in (None, its_kind) and where in path)
            return fault if matching and first < count["met"] <= first + times else None

        self.rule = rule
        self.seen.clear()

    def _listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.moto_port)) == 0
