"""A server for large bodies. With the argument `proxies`, also proxies that lead to it alone."""

import os
import socket
import socketserver
import ssl
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


def note(line: str) -> None:
    with open("proxied", "a") as file:
        print(line, file=file)


class Origin(BaseHTTPRequestHandler):
    def pieces(self) -> Iterator[bytes]:
        if self.headers["transfer-encoding"] == "chunked":
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
        left = int(self.headers.get("content-length", 0))
        while piece := self.rfile.read(min(left, 1 << 16)):
            left -= len(piece)
            yield piece

    def begin(self, status: int, length: object, location: str = "") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        if location:
            self.send_header("Location", location)
        self.end_headers()

    def answer(self) -> None:
        if self.path == "/echo":
            self.begin(200, self.headers["content-length"])
            for piece in self.pieces():
                self.wfile.write(piece)
        elif self.path.startswith("/zeros/"):
            mebibytes = int(self.path.rpartition("/")[2])
            self.begin(200, mebibytes << 20)
            for _ in range(mebibytes):
                self.wfile.write(bytes(1 << 20))
        elif self.path == "/cut":
            self.begin(200, 1000)
            self.wfile.write(b"only this")
        elif self.path in ("/full", "/moved"):
            # These answer before they have read the body, and then wait for the client to leave.
            self.begin(413 if self.path == "/full" else 307, 7, "/sum")
            self.wfile.write(b"no room")
            threading.Event().wait()
        else:
            size = checksum = 0
            for piece in self.pieces():
                size, checksum = size + len(piece), zlib.crc32(piece, checksum)
            leaked = self.headers["proxy-authorization"]
            body = f"{self.command} {self.headers['host']} {size} {checksum} {leaked}".encode()
            self.begin(200, len(body))
            self.wfile.write(body)

    do_GET = do_POST = do_PUT = answer


def relay(client: socket.socket, port: int) -> None:
    def copy(source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            while piece := source.recv(1 << 16):
                target.sendall(piece)
            target.shutdown(socket.SHUT_WR)

    with socket.create_connection(("127.0.0.1", port)) as server:
        threading.Thread(target=copy, args=(client, server), daemon=True).start()
        copy(server, client)


class Proxy(BaseHTTPRequestHandler):
    def answer(self) -> None:
        password = self.headers["proxy-authorization"]
        note(f"{self.command} {self.path}")
        # The base64 of `user:p@ss`.
        self.send_response(200 if password == "Basic dXNlcjpwQHNz" else 407)
        self.end_headers()
        if self.command == "CONNECT":
            relay(self.connection, int(self.path.rpartition(":")[2]))

    do_GET = do_CONNECT = answer


class Socks(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        read = self.rfile.read
        read(read(2)[1])
        self.wfile.write(b"\5\0")
        is_name = read(4)[3] == 3
        host = read(read(1)[0]).decode() if is_name else socket.inet_ntoa(read(4))
        port = int.from_bytes(read(2), "big")
        note(f"SOCKS {host}:{port}")
        self.wfile.write(b"\5\0\0\1" + bytes(6))
        relay(self.connection, port)


def serve(host: str, port: int, handler: Any, tls: bool = False) -> int:
    server = ThreadingHTTPServer((host, port), handler)
    if tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("cert.pem", "key.pem")
        server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever).start()
    return server.server_port


if sys.argv[1:] == ["proxies"]:
    # These run in a network namespace of their own.
    plain = serve("0.0.0.0", 80, Origin)
    serve("0.0.0.0", 443, Origin, tls=True)
    serve("127.0.0.1", 3128, Proxy)
    serve("127.0.0.1", 3129, Proxy, tls=True)
    serve("127.0.0.1", 1080, Socks)
else:
    plain = serve("127.0.0.1", 0, Origin)
with open("ready", "w") as ready:
    print(os.getpid(), plain, file=ready)
threading.Event().wait()
