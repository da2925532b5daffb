"""Stands between a client and the test's own S3, to count its requests or to cut it off."""

import math
import threading
from collections import Counter
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Gateway(ThreadingHTTPServer):
    def __init__(self, s3_port):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.s3_port, self.requests = s3_port, Counter()
        self.writes_left = math.inf  # after these the store hears nothing more, as if the client had been killed
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Forward(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests["LIST" if "list-type" in self.path else self.command] += 1
        self.server.writes_left -= self.command not in ("GET", "HEAD")
        status, headers, content = 403, [("Content-Length", "0")], b""
        if self.server.writes_left >= 0:
            connection = HTTPConnection("127.0.0.1", self.server.s3_port)
            connection.request(self.command, self.path, body, dict(self.headers))
            answer = connection.getresponse()
            status, content = answer.status, answer.read()
            headers = [each for each in answer.getheaders() if each[0] != "Transfer-Encoding"]
            headers += [("Content-Length", len(content))] * (answer.getheader("Content-Length") is None)
            connection.close()
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward
