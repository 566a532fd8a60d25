"""Serves the working directory on loopback, and prints its port: `server.py http|https|ftp|ftps`.

Over HTTP, this is a git server, a package index, and a proxy to itself. The proxy and all paths
under /private require the login in $LOGIN. Requests are logged to ../requests.
"""

import base64
import http.server
import io
import os
import re
import ssl
import sys
import urllib.parse
import zipfile

LOGIN = "Basic " + base64.b64encode(os.environ["LOGIN"].encode()).decode()
CERTIFICATE = "../certificate.pem"


def wheel(name, version):
    archive = io.BytesIO()
    info = f"{name}-{version}.dist-info"
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr(f"{name}.py", f"VERSION = '{version}'\n")
        files.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        )
        files.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        files.writestr(f"{info}/RECORD", "")
    return archive.getvalue()


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        with open("../requests", "a") as requests:
            print(self.path, file=requests)
        is_proxied = not self.path.startswith("/")
        self.path = urllib.parse.urlsplit(self.path).path
        if is_proxied and self.headers["Proxy-Authorization"] != LOGIN:
            self.respond(407, {"Proxy-Authenticate": "Basic"})
        elif self.path.startswith("/private") and self.headers["Authorization"] != LOGIN:
            self.respond(401, {"WWW-Authenticate": 'Basic realm="test"'})
        elif self.path == "/moved":
            self.respond(302, {"Location": "/data.txt"})
        elif found := re.search(r"/simple/(?!absent)(\w+)/$", self.path):
            files = [f"{found[1]}-{version}-py3-none-any.whl" for version in (1, 2)]
            links = "".join(f'<a href="{file}">{file}</a>' for file in files)
            self.respond(200, {"Content-Type": "text/html"}, links.encode())
        elif found := re.search(r"(\w+)-(\d)-py3-none-any.whl$", self.path):
            self.respond(200, {}, wheel(*found.groups()))
        else:
            super().do_GET()

    def respond(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def web(is_secure):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    if is_secure:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(CERTIFICATE)
        server.socket = context.wrap_socket(server.socket, server_side=True)
    return server


def ftp(is_secure):
    from pyftpdlib import handlers, servers

    handler = handlers.TLS_FTPHandler if is_secure else handlers.FTPHandler
    handler.certfile = CERTIFICATE
    handler.tls_control_required = is_secure
    handler.authorizer.add_anonymous(".")
    return servers.FTPServer(("127.0.0.1", 0), handler)


scheme = sys.argv[1]
server = (ftp if scheme.startswith("ftp") else web)(scheme.endswith("s"))
print(server.socket.getsockname()[1], flush=True)
server.serve_forever()
