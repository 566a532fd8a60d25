"""Records playbook's requests to a real engine: `recording-proxy.py FOLDER ENGINE_SOCKET`.

The proxy listens at FOLDER/sock, and logs each request to FOLDER/requests as a line of JSON. These
files in FOLDER change its responses:

    version.json, info.json  Their keys override those of the engine's response.
    pull.txt                 This is the response to every pull.
    get.sed                  Each response to a GET of a `/json` path goes through this script.
    delete.txt               This is the error of the next DELETE, which uses the file up.
    grpc                     The proxy accepts gRPC over HTTP/2, and has no `/session`.
"""

import contextlib
import json
import pathlib
import socket
import socketserver
import subprocess
import sys
import threading

folder = pathlib.Path(sys.argv[1])


def connect():
    engine = socket.socket(socket.AF_UNIX)
    engine.connect(sys.argv[2])
    return engine


def copy(read, to):
    with contextlib.suppress(OSError, ValueError):
        while chunk := read(1 << 16):
            to.sendall(chunk)
        to.shutdown(socket.SHUT_WR)


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        method, path, _ = self.rfile.readline().decode().split()
        if method == "PRI":
            return self.forward_grpc() if (folder / "grpc").exists() else None
        headers = b"".join(iter(self.rfile.readline, b"\r\n")).decode()
        _, _, length = headers.lower().partition("content-length: ")
        body = self.rfile.read(int(length.split()[0])) if length else b""
        with open(folder / "requests", "a") as log:
            print(json.dumps([path, json.loads(body) if body[:1] == b"{" else None]), file=log)

        # The real engine may be older than the version that the proxy reports.
        path = "/" + path.split("/", 2)[2] if path.startswith("/v1.") else path
        if path.startswith("/images/create") and (folder / "pull.txt").exists():
            return self.respond((folder / "pull.txt").read_bytes())
        if method == "DELETE":
            with contextlib.suppress(FileNotFoundError):
                error = (folder / "delete.txt").rename(folder / "used.txt").read_text()
                return self.respond(json.dumps({"message": error}).encode(), "500 Error")
        if path == "/session" and (folder / "grpc").exists():
            return self.respond(b"", "404 Not Found")
        with connect() as engine:
            if method == "GET" and "/json" in path and (folder / "get.sed").exists():
                engine.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
                head, _, real = engine.makefile("rb").read().partition(b"\r\n\r\n")
                edited = subprocess.check_output(["sed", "-Ef", folder / "get.sed"], input=real)
                return self.respond(edited, head.split()[1].decode() + " Status")
            overlay = folder / f"{path[1:]}.json"
            if path in ("/version", "/info") and overlay.exists():
                engine.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
                real = json.loads(engine.makefile("rb").read().partition(b"\r\n\r\n")[2])
                return self.respond(json.dumps(real | json.loads(overlay.read_text())).encode())
            close = "" if "upgrade" in headers.lower() else "Connection: close\r\n"
            engine.sendall(f"{method} {path} HTTP/1.1\r\n{headers}{close}\r\n".encode() + body)
            sending = threading.Thread(target=copy, args=(self.rfile.read1, engine), daemon=True)
            sending.start()
            copy(engine.recv, self.connection)
            sending.join()

    def forward_grpc(self):
        """Forwards gRPC to an older engine, which serves it only after an upgrade request."""
        with connect() as engine:
            upgrade = "Host: docker\r\nConnection: Upgrade\r\nUpgrade: h2c"
            engine.sendall(f"POST /grpc HTTP/1.1\r\n{upgrade}\r\n\r\n".encode())
            responses = engine.makefile("rb")
            list(iter(responses.readline, b"\r\n"))
            engine.sendall(b"PRI * HTTP/2.0\r\n")
            threading.Thread(target=copy, args=(self.rfile.read1, engine), daemon=True).start()
            copy(responses.read1, self.connection)

    def respond(self, body, status="200 OK"):
        head = f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        self.wfile.write(head.encode() + body)


socketserver.ThreadingUnixStreamServer(str(folder / "sock"), Handler).serve_forever()
