"""A registry, web server and proxy that fails on request: `faulty-server.py PASSWORD`.

The first segment of a request's path or repository name chooses the fault. The server offers
greet.wasm on three loopback ports: the main port, one that stands for a second host, and one that
uses TLS if cert.pem exists. Requests are logged to the file `requests`.
"""

import base64
import hashlib
import json
import os
import socket
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

WASM = Path("greet.wasm").read_bytes()
LAYER = {"mediaType": "application/wasm", "digest": "sha256:" + hashlib.sha256(WASM).hexdigest()}
MANIFEST = json.dumps({"schemaVersion": 2, "layers": [LAYER]}).encode()
BASIC = "Basic " + base64.b64encode(f"me:{sys.argv[1]}".encode()).decode()
seen = set()


class Handler(BaseHTTPRequestHandler):
    def handle(self):
        first = None if self.server is secure else self.request.recv(1, socket.MSG_PEEK)
        if first == b"\x05":
            self.serve_socks()
        elif first != b"\x16":  # A plain HTTP server drops a TLS handshake.
            super().handle()

    def serve_socks(self):
        self.request.recv(256)
        self.request.sendall(b"\x05\x00")
        Path("requests").write_bytes(b"own SOCKS " + self.request.recv(512)[5:-2] + b"\n")
        self.request.sendall(b"\x05\x00\x00\x01" + bytes(6))
        self.tunnel()

    def record(self):
        host = "other" if self.server is other else "own"
        with open("requests", "a") as log:
            print(host, self.command, self.path, self.headers["authorization"], file=log)

    def respond(self, status, body=b"", headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_CONNECT(self):
        self.record()
        self.respond(200)
        self.tunnel()

    def tunnel(self):
        with socket.create_connection(secure.server_address) as upstream:
            threading.Thread(target=relay, args=(self.request, upstream), daemon=True).start()
            relay(upstream, self.request)

    def do_HEAD(self):
        self.respond(200)

    def do_PUT(self):
        self.rfile.read(int(self.headers["content-length"]))
        self.respond(200, b"<html>Sign in</html>")

    def do_POST(self):
        self.record()
        form = parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())
        good = form["grant_type"] + form["refresh_token"] == ["refresh_token", "lasting"]
        self.respond(200 if good else 401, b'{"access_token": "ticket"}')

    def do_GET(self):
        self.record()
        fault = urlsplit(self.path).path.removeprefix("/v2").split("/")[1]
        given = self.headers["authorization"]
        elsewhere = f"http://127.0.0.1:{other.server_port}"
        realm = f'Bearer realm="http://{self.headers["host"]}/token",service="the service"'
        if fault == "token":
            self.respond(200 if given == BASIC else 401, b'{"token": "ticket"}')
        elif fault in ("private", "lured") and given != "Bearer ticket":
            self.respond(401, headers={"WWW-Authenticate": realm})
        elif "/manifests/" in self.path:
            self.respond(200, MANIFEST)
        elif fault in ("private", "moved"):
            self.respond(307, headers={"Location": f"{elsewhere}/good"})
        elif fault == "lured":
            self.respond(307, headers={"Location": f"{elsewhere}/private"})
        else:
            self.send_file(fault)

    def send_file(self, fault):
        is_first = self.path not in seen
        seen.add(self.path)
        if fault == "busy" and is_first:
            self.respond(429, headers={"Retry-After": 2})
        elif fault == "gateway" and is_first:
            self.respond(502)
        elif fault in ("swamped", "closed"):
            self.respond(429, headers={"Retry-After": 0 if fault == "swamped" else 3600})
        elif fault == "circle":
            self.respond(302, headers={"Location": self.path})
        elif fault == "absent":
            self.respond(404)
        elif fault == "page":
            self.respond(200, b"<html>Sign in</html>")
        elif fault == "huge":
            self.respond(200, headers={"Content-Length": 1 << 40})
        elif fault == "endless":
            self.respond(200, WASM, {"Content-Length": None})
            while True:
                self.wfile.write(bytes(1 << 20))
        elif fault == "unmeasured":
            self.respond(200, WASM[:999], {"Content-Length": None})
        elif fault in ("cut", "stalled"):
            self.respond(200, WASM[:999], {"Content-Length": len(WASM)})
            if fault == "stalled":
                self.rfile.read()
        else:
            self.respond(200, WASM)


def relay(source, target):
    while data := source.recv(65536):
        target.sendall(data)


own, other, secure = servers = [ThreadingHTTPServer(("127.0.0.1", 0), Handler) for _ in range(3)]
if os.path.exists("cert.pem"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    secure.socket = context.wrap_socket(secure.socket, server_side=True)
for server in servers:
    threading.Thread(target=server.serve_forever).start()
print(own.server_port, secure.server_port, "ready", flush=True)
threading.Event().wait()
