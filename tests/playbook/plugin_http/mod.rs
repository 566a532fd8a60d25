//! Tests of how a plugin's requests travel: with streamed bodies, and through proxies.

mod proxies;
mod streams;

use crate::support::{Project, Running, eventually};

/// The servers of `servers.py`, which stop when this value is dropped.
pub struct Servers {
    _process: Running,
    pid: String,
    /// The port of the plain HTTP server.
    pub port: String,
}

impl Servers {
    /// Starts the plain HTTP server on loopback.
    pub fn start(project: &Project) -> Self {
        Self::start_with(project, "exec python3 servers.py")
    }

    fn start_with(project: &Project, script: &str) -> Self {
        project.write("servers.py", include_str!("servers.py"));
        let mut command = project.command("sh");
        command.args(["-ec", script]);
        let process = Running::start(command);
        eventually("listening servers", || project.read("ready").ends_with('\n'));
        let ready = project.read("ready");
        let (pid, port) = ready.trim().split_once(' ').unwrap();
        Self { _process: process, pid: pid.into(), port: port.into() }
    }
}

/// Writes a `p.yml` with one request of the bundled plugin.
fn write_request(project: &Project, allow: &str, keys: &str) {
    let plugins = format!("plugins: {{http: {{src: 'bundled:http', allow: {{{allow}}}}}}}");
    project.write("p.yml", format!("{plugins}\nsteps: [{{action: http.request, {keys}}}]"));
}
