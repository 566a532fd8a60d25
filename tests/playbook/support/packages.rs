//! Wheels, conda channels and an index that a test makes, and the real tools that install from them.

use std::path::PathBuf;

use super::{Project, Running, installed, prepared, repository};

/// Makes uv take packages from the project's folder `wheels`, and from nowhere else.
const UV_SETTINGS: &str = "no-index = true\nfind-links = ['wheels']\n";

/// The folder that holds `bin/uv` and `bin/pixi`.
pub fn tools() -> Result<PathBuf, String> {
    installed("micromamba")?;
    Ok(prepared("target/test-tools/packaging")?.canonicalize().unwrap())
}

impl Project {
    /// Puts `../bin` first on a short PATH, with a link to each of the tools that `names` lists.
    /// The tools get packages only from the project's folders `wheels` and `channel`.
    pub fn with_tools(self, names: &str) -> Result<Self, String> {
        self.shell(&format!(
            "mkdir -p ../bin wheels; PATH='{}':$PATH
            for name in {names}; do ln -s \"$(command -v $name)\" ../bin; done",
            tools()?.join("bin").display()
        ));
        let [home, bin, channel] = ["..", "../bin", "channel"].map(|name| self.path(name));
        let mut project = self
            .file("uv.toml", UV_SETTINGS)
            .env("PATH", format!("{}:/usr/bin:/bin", bin.canonicalize().unwrap().display()))
            .env("HOME", home.canonicalize().unwrap())
            .env("CONDA_CHANNELS", format!("file://{}", channel.display()))
            .env("UV_PYTHON_DOWNLOADS", "never");
        for (name, folder) in [("MAMBA_ROOT_PREFIX", "mamba"), ("MAMBA_EXE", "none")] {
            project = project.env(name, home.canonicalize().unwrap().join(folder));
        }
        Ok(project)
    }

    /// Calls `tests/make-packages.py` for each line of `calls`, such as `wheel wheels alpha 1.0`.
    pub fn make_packages(&self, calls: &str) {
        let script = repository("tests/make-packages.py");
        for call in calls.lines() {
            self.shell(&format!("/usr/bin/python3 '{}' {call}", script.display()));
        }
    }

    /// Serves the folder `wheels` as an index, and returns the server and its port. `login` is
    /// `USER:PASSWORD`, or empty.
    pub fn serve_index(&self, login: &str) -> (Running, u16) {
        let mut command = self.command("/usr/bin/python3");
        command.arg(repository("tests/make-packages.py")).args(["serve", "wheels", login]);
        let mut server = Running::start(command);
        server.wait_for("\n");
        let port = server.so_far().out.split_whitespace().nth(1).unwrap().parse().unwrap();
        (server, port)
    }

    /// How many environments are ready in the project's cache.
    pub fn environments(&self) -> usize {
        self.shell("find \"$XDG_CACHE_HOME\" -name ready.json 2>/dev/null || true").lines().count()
    }
}
