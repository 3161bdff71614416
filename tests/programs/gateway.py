"""A second address for the S3 server of the tests: gateway.py PORT [QUOTA_BYTES].

It prints each request's method and path. Like Ceph, it refuses a PUT that would not fit into the
quota beside all that is stored.
"""

import http.client
import os
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

port = int(sys.argv[1])
quota = int(sys.argv[2]) if sys.argv[2:] else 1 << 60
sizes = {}
lock = threading.Lock()


def fits(method, path, body):
    with lock:
        os.write(1, f"{method} {path}\n".encode())
        if method == "POST":
            for key in re.findall("<Key>(.*?)</Key>", body.decode()):
                sizes.pop(f"{path.split('?')[0].rstrip('/')}/{key}", None)
        elif method == "PUT":
            if sum(sizes.values()) + len(body) > quota:
                return False
            sizes[path] = len(body)
        return True


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "transfer-encoding":
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if not fits(self.command, self.path, body):
            self.answer(403, [], b"<Error><Code>QuotaExceeded</Code></Error>")
        else:
            store = http.client.HTTPConnection("127.0.0.1", 8333)
            store.request(self.command, self.path, body, dict(self.headers))
            response = store.getresponse()
            self.answer(response.status, response.getheaders(), response.read())

    do_GET = do_HEAD = do_POST = do_PUT = relay


ThreadingHTTPServer.request_queue_size = 256
ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()
