use std::net::TcpStream;

use base64::Engine as _;
use indoc::formatdoc;

use super::{Project, Running, eventually, free_port, installed};

/// In base64 this has characters on which the two alphabets differ.
pub const PASSWORD: &str = "s3cret???>>>~~~";

/// A real registry on loopback that wants a password. It stops when it is dropped.
pub struct Registry {
    server: Option<Running>,
    /// It holds `storage`.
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

/// Docker's `config.json` after a login as `me`.
pub fn stored_login(address: &str, password: &str) -> String {
    let auth = base64::engine::general_purpose::STANDARD.encode(format!("me:{password}"));
    format!(r#"{{"auths": {{"{address}": {{"auth": "{auth}"}}}}}}"#)
}

impl Project {
    pub fn logged_in(self, address: &str) -> Self {
        let folder = self.path("docker");
        self.file("docker/config.json", stored_login(address, PASSWORD))
            .env("DOCKER_CONFIG", folder)
    }
}
