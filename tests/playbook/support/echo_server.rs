//! An HTTP server on loopback that echoes each request.

use super::{Project, Running, eventually};

const SERVER: &str = r#"
import http.server, ssl, sys, urllib.parse
class Echo(http.server.BaseHTTPRequestHandler):
    def answer(self):
        print(sys.argv[1], file=open("hits", "a"))
        sent = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        query = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(self.path).query))
        body = f"{self.command} {self.headers['x-token']} {self.headers['content-type']} {sent}".encode()
        body *= int(query.get("times", 1))
        self.send_response(int(query.get("status", 200)))
        if "to" in query or "loop" in query:
            self.send_header("Location", query.get("to", self.path))
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
    do_GET = do_POST = do_PUT = answer
server = http.server.HTTPServer(("127.0.0.1", 0), Echo)
if sys.argv[1] == "tls":
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, file=open(sys.argv[1] + ".port", "w"), flush=True)
server.serve_forever()
"#;

/// A server that responds with the request's method, two of its headers, and its body. Query
/// parameters choose the status and a redirect. The server stops when this value is dropped.
pub struct EchoServer {
    _process: Running,
    pub port: String,
}

impl EchoServer {
    /// Starts a server that appends `name` to the project's file `hits` for each request. The
    /// server named `tls` uses TLS, with the project's `cert.pem` and `key.pem`.
    pub fn start(project: &Project, name: &str) -> Self {
        let mut command = project.command("python3");
        command.args(["-c", SERVER, name]);
        let process = Running::start(command);
        let port = || project.read(&format!("{name}.port"));
        eventually("a listening server", || port().ends_with('\n'));
        Self { _process: process, port: port().trim().into() }
    }
}
