//! A real OCI registry on loopback, and Docker logins for it.

use std::net::TcpStream;

use base64::Engine as _;
use indoc::formatdoc;

use super::{Project, Running, eventually, free_port, installed};

/// The password of the user `me`. Its standard and URL-safe base64 encodings differ.
pub const PASSWORD: &str = "s3cret???>>>~~~";

/// A registry that requires a login. It stops when this value is dropped.
pub struct Registry {
    server: Option<Running>,
    /// The registry's working directory, whose folder `storage` holds all that was pushed.
    pub home: Project,
    pub address: String,
}

impl Registry {
    pub fn start() -> Result<Self, String> {
        installed("docker-registry").and(installed("htpasswd"))?;
        let address = format!("127.0.0.1:{}", free_port());
        let settings = formatdoc! {"
            version: 0.1
            storage: {{filesystem: {{rootdirectory: ./storage}}}}
            http: {{addr: '{address}'}}
            auth: {{htpasswd: {{realm: test, path: ./passwords}}}}
        "};
        let home = Project::new("").file("registry.yml", settings);
        home.shell(&format!("htpasswd -Bbc passwords me '{PASSWORD}'"));
        let mut registry = Self { server: None, home, address };
        registry.serve();
        Ok(registry)
    }

    /// Starts the server, or starts it again after `stop`.
    pub fn serve(&mut self) {
        let mut serve = self.home.command("docker-registry");
        serve.args(["serve", "registry.yml"]);
        self.server = Some(Running::start(serve));
        eventually("the registry", || TcpStream::connect(&self.address).is_ok());
    }

    pub fn stop(&mut self) {
        self.server = None;
    }
}

/// Returns the text of Docker's `config.json` after a login as `me`.
pub fn stored_login(address: &str, password: &str) -> String {
    let auth = base64::engine::general_purpose::STANDARD.encode(format!("me:{password}"));
    format!(r#"{{"auths": {{"{address}": {{"auth": "{auth}"}}}}}}"#)
}

impl Project {
    /// Gives the project a Docker configuration with a login for the registry at `address`.
    pub fn logged_in(self, address: &str) -> Self {
        let folder = self.path("docker");
        self.file("docker/config.json", stored_login(address, PASSWORD))
            .env("DOCKER_CONFIG", folder)
    }
}
