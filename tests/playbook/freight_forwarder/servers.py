"""Imitates a Registry Rubber, and registries with the v1 and v2 APIs, on a loopback port.

servers.py PORT PASSWORDS [CERTIFICATES]
"""

from __future__ import annotations

import json
import ssl
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

PORT, PASSWORDS, *CERTIFICATES = sys.argv[1:]
PAGED = "/v2/paged/app/tags/list"
CHALLENGE = f'Bearer realm="http://127.0.0.1:{PORT}/token",service="depot",scope="a:b:pull,push"'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if url.path == "/dregister_users/add":
            self.htpasswd("-Bb", query["user"], query["passwd"])
        elif url.path == "/dregister_users/delete":
            self.htpasswd("-D", query["user"])
        elif url.path == "/token" and query == {"service": "depot", "scope": "a:b:pull,push"}:
            self.respond(200, {"token": "granted"})
        elif url.path == PAGED and self.headers["Authorization"] != "Bearer granted":
            self.respond(401, {}, {"WWW-Authenticate": CHALLENGE})
        elif url.path == PAGED and query:
            self.respond(200, {"tags": ["2"]})
        elif url.path == PAGED:
            self.respond(200, {"tags": ["1"]}, {"Link": f'<{PAGED}?last=1>; rel="next"'})
        elif url.path == "/v1/search":
            self.respond(200, {"results": [{"name": "old/" + query["q"]}]})
        elif url.path == "/v1/repositories/old/app/tags":
            self.respond(200, {"stable": "5cdfd05a"})
        else:
            self.respond(404, {})

    def htpasswd(self, flags: str, *arguments: str) -> None:
        subprocess.run(["htpasswd", flags, PASSWORDS, *arguments], check=True)
        self.respond(200, {})

    def respond(self, status: int, body: object, headers: dict[str, str] | None = None) -> None:
        data = json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": str(len(data)), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)


server = HTTPServer(("127.0.0.1", int(PORT)), Handler)
for folder in CERTIFICATES:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=f"{folder}/ca.pem")
    context.load_cert_chain(f"{folder}/cert.pem", f"{folder}/key.pem")
    context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()
