//! Translates `remote`, which runs a command on another machine over SSH.

use importer_common::quoted;
use playbook_sdk::{Result, json};

use super::Translator;
use crate::config::Remote;

/// The folder where the command gets a fresh copy of the source, since playbook's remote workspace
/// outlasts a run.
const COPY: &str = ".buildrunner-copy";

impl Translator<'_> {
    /// Adds the remote step. Returns the id of the step that collects its artifacts, if it has any.
    pub(super) fn remote(&mut self, name: &str, remote: &Remote) -> Result<Option<String>> {
        let server = self
            .inputs
            .global
            .build_servers
            .iter()
            .find(|server| server.value.contains(&remote.host));
        let host = server.map_or(&remote.host, |server| &server.name);
        let machine = match host.split_once(':').filter(|(_, port)| !port.contains(':')) {
            Some((host, port)) => json!({"host": host, "ssh_options": ["-p", port]}),
            None => json!(host),
        };
        let left_out = self.ignored.iter().map(String::as_str).chain([COPY]);
        // For `tar` too, a `*` matches slashes.
        let excludes = left_out.flat_map(|pattern| {
            [" --exclude=".into(), quoted(&format!("./{}", pattern.replace("**/*", "*")))]
        });
        let script = format!(
            "rm -rf {COPY}\nmkdir {COPY}\ntar -cf -{} . | tar -xf - -C {COPY}\n\
             cd {COPY}\nexec \"${{SHELL:-/bin/sh}}\" -c {}\n",
            excludes.collect::<String>(),
            quoted(&remote.cmd),
        );
        let id = self.builder.id("remote", name);
        let artifacts = self.artifacts(&remote.artifacts, COPY)?;
        let step = json!({
            "id": id, "name": format!("{name}: remote"), "remote": machine, "run": script,
            "artifacts": artifacts.as_ref().map(|artifacts| &artifacts.key),
        });
        self.builder.add(&remote.place, step);
        Ok(artifacts.map(|artifacts| self.collect(name, &remote.place, artifacts, Some(&id))))
    }
}
