//! Builds a plugin's folder with its language's own tool.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use indicatif::HumanBytes;
use playbook_format::paths;
use playbook_format::spec::PluginSource;
use playbook_protocol::Failure;
use playbook_sandbox::Wasm;
use playbook_system::run_context::RunContext;
use serde_json::Value;
use tokio::process::Command;

use super::{Project, python};

const TARGET: &str = "wasm32-wasip2";

impl Project {
    /// Builds the component, and returns its path. A component that is not a valid plugin does not
    /// replace the previous build.
    pub async fn build(&self, run: &RunContext) -> Result<PathBuf, Failure> {
        let folder = paths::resolve(&self.folder);
        let staging = tempfile::Builder::new().prefix(".playbook-").tempdir_in(&folder)?;
        let staged = staging.path().join("plugin.wasm");
        if folder.join("Cargo.toml").exists() {
            fs_err::write(&staged, fs_err::read(cargo(&folder, run).await?)?)?;
        } else if folder.join("plugin.py").exists() {
            let name = self.wasm().display().to_string();
            python::Builder::new(&folder, &name, &staged, run).build().await?;
        } else {
            return Err(Failure::invalid(format!(
                "{} has neither Cargo.toml nor plugin.py",
                folder.display()
            ))
            .hint(format!(
                "build {}.wasm with your own tools; `plugin test --no-build` then tests it",
                self.name
            )));
        }
        let path = self.wasm();
        let wasm = Wasm {
            name: path.display().to_string(),
            ..Wasm::read(&PluginSource::File(staged.clone()))?
        };
        let size = HumanBytes(wasm.bytes.len() as u64);
        let description = playbook_sandbox::describe(wasm, run).await?;
        fs_err::rename(staged, &path)?;
        tracing::info!("Built {} {} ({size})", description.name, description.version);
        Ok(path)
    }
}

async fn cargo(folder: &Path, run: &RunContext) -> Result<PathBuf, Failure> {
    let program = PathBuf::from(run.var_os("CARGO").unwrap_or("cargo".into()));
    let add_target = format!("rustup target add {TARGET}");
    // Another program in cargo's place may have a way of its own to build for WASI.
    if program.ends_with("cargo") && lacks_target(folder, run).await {
        return Err(Failure::system(format!("Rust has no target {TARGET} here"))
            .hint(format!("run `{add_target}`")));
    }
    let install =
        format!("curl --proto =https -sSf https://sh.rustup.rs | sh -s -- --target {TARGET}");
    let mut command = run.command(program);
    command.args([
        "build",
        "--release",
        "--lib",
        "--target",
        TARGET,
        "--message-format=json-render-diagnostics",
    ]);
    let output = run_tool(command.stdout(Stdio::piped()), folder, &install).await?;

    let messages = output
        .stdout
        .split(|byte| *byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Value>(line).ok());
    let own = messages.filter(|message| {
        message["manifest_path"].as_str().map(Path::new).and_then(Path::parent) == Some(folder)
    });
    let mut files = own
        .filter_map(|mut message| {
            serde_json::from_value::<Vec<PathBuf>>(message["filenames"].take()).ok()
        })
        .flatten();
    files.find(|file| file.extension().is_some_and(|extension| extension == "wasm")).ok_or_else(
        || {
            Failure::invalid("cargo has built no .wasm file")
                .hint("put `crate-type = [\"cdylib\"]` under `[lib]` in Cargo.toml")
        },
    )
}

async fn lacks_target(folder: &Path, run: &RunContext) -> bool {
    let mut rustc = run.command(run.var_os("RUSTC").unwrap_or("rustc".into()));
    let output = rustc
        .args(["--print", "target-libdir", "--target", TARGET])
        .current_dir(folder)
        .output()
        .await;
    output.is_ok_and(|output| {
        output.status.success()
            && !Path::new(String::from_utf8_lossy(&output.stdout).trim_end()).exists()
    })
}

/// Runs a build tool, whose stderr goes to the user unchanged.
pub(super) async fn run_tool(
    command: &mut Command,
    folder: &Path,
    install: &str,
) -> Result<Output, Failure> {
    let name = command.as_std().get_program().to_string_lossy().into_owned();
    let child = command.current_dir(folder).stdin(Stdio::null()).spawn().map_err(|error| {
        match error.kind() {
            ErrorKind::NotFound => Failure::system(format!("`{name}` is not installed"))
                .hint(format!("in the plugin's folder, run `{install}`")),
            _ => Failure::system(format!("cannot start `{name}`: {error}")),
        }
    })?;
    let output = child.wait_with_output().await?;
    if output.status.success() {
        Ok(output)
    } else {
        Err(Failure::invalid(format!("the plugin does not build: `{name}` says why above")))
    }
}
