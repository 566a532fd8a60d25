//! Builds a Python plugin. componentize-py and the compiler take half a minute together, so they
//! make a blank that is kept, and each build only fills in the plugin's own code.

mod code;
mod imports;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use playbook_format::spec::PluginSource;
use playbook_protocol::{Digest, Failure};
use playbook_sandbox::{Blank, Wasm};
use playbook_system::progress;
use playbook_system::run_context::RunContext;
use serde_json::json;
use tokio::process::Command;

use self::code::{Code, files_under};
use super::build::run_tool;

const COMPONENTIZE: &str = "componentize-py";
const INSTALL: &str = "python3 -m venv .venv && .venv/bin/pip install 'componentize-py~=0.25.1'";
const SDK: &str = "playbook_sdk";

/// What the SDK prints if the plugin fails to load for want of a file or a module.
const NEEDS_FOLDER: &str = "The plugin may need its folder to load.";

/// The least size of a slot. Code that outgrows its slot needs a new blank.
const MIN_CAPACITY: usize = 256 << 10;

pub struct Builder<'a> {
    folder: &'a Path,
    /// The component's name in messages.
    name: &'a str,
    /// The file to write, in a temporary folder.
    staged: &'a Path,
    /// The virtual environment whose packages the plugin may import.
    environment: Option<PathBuf>,
    run: &'a RunContext,
}

impl<'a> Builder<'a> {
    pub fn new(folder: &'a Path, name: &'a str, staged: &'a Path, run: &'a RunContext) -> Self {
        let own = Some(folder.join(".venv")).filter(|path| path.is_dir());
        let environment = own.or_else(|| run.var_os("VIRTUAL_ENV").map(PathBuf::from));
        Self { folder, name, staged, environment, run }
    }

    pub async fn build(&self) -> Result<(), Failure> {
        let Some(sdk) = self.find(SDK).filter(|sdk| sdk.join("slot.py").exists()) else {
            return self.build_whole("its SDK is old: run `playbook plugin refresh`").await;
        };
        let code = Code::read(self.folder, &|path| self.find_installed(path).is_some())?;
        if let Some(word) = code.use_of_its_folder() {
            return self.build_whole(&format!("its code mentions `{word}`")).await;
        }
        let content = code.content();
        let capacity = content.len().next_power_of_two().max(MIN_CAPACITY);
        let blank = self.blank(&sdk, &code, capacity).await?;
        match blank.fill(&content, self.run).await {
            Ok((wasm, _)) => Ok(fs_err::write(self.staged, wasm.bytes)?),
            Err(failure) if failure.hints.iter().any(|hint| hint.contains(NEEDS_FOLDER)) => {
                self.build_whole("it needs a file or a module that no `import` names").await
            }
            Err(failure) if failure.hints.is_empty() => Err(failure),
            Err(failure) => Err(Failure { message: "the plugin does not load".into(), ..failure }),
        }
    }

    /// Lets componentize-py import the plugin, which can then read its folder.
    async fn build_whole(&self, why: &str) -> Result<(), Failure> {
        tracing::info!("Building {} from scratch, since {why}", self.name);
        self.componentize(self.folder).await
    }

    async fn blank(&self, sdk: &Path, code: &Code, capacity: usize) -> Result<Blank, Failure> {
        let modules: Vec<_> =
            imports::COMMON.into_iter().chain(code.modules.iter().map(String::as_str)).collect();
        let recipe = format!("CAPACITY = {capacity}\nMODULES = {}\n", json!(modules));
        let key = self.key(sdk, &recipe, !code.modules.is_empty()).await?;
        if let Some(blank) = Blank::kept(key, self.name, capacity, self.run) {
            return Ok(blank);
        }
        tracing::info!("Building Python and the imports of {}, for later builds too", self.name);
        // The plugin's folder stays out of reach, since other plugins share the blank.
        let sources = self.staged.with_file_name("sources");
        for (name, path) in files_under(sdk)? {
            let copy = sources.join(SDK).join(name);
            copy.parent().map(fs_err::create_dir_all).transpose()?;
            fs_err::copy(path, copy)?;
        }
        fs_err::write(sources.join("playbook_recipe.py"), recipe)?;
        self.componentize(&sources).await?;
        let wasm = Wasm::read(&PluginSource::File(self.staged.into()))?;
        let blank =
            Blank::new(Wasm { name: self.name.into(), ..wasm }, capacity).ok_or_else(|| {
                Failure::invalid("the component has no room for the plugin's code")
                    .hint(format!("run `playbook plugin refresh`, and `{INSTALL}`"))
            })?;
        let packages = blank.describe(self.run).await?.actions.unwrap_or_default();
        match packages.iter().find(|package| self.find_installed(package).is_none()) {
            None => blank.keep(key, self.run),
            Some(package) => tracing::warn!(
                "Each build takes this long, since `{package}` could change unnoticed: \
                 install it in the plugin's .venv, and not as editable"
            ),
        }
        Ok(blank)
    }

    /// The digest of all that a blank is built from.
    async fn key(&self, sdk: &Path, recipe: &str, has_imports: bool) -> Result<Digest, Failure> {
        let mut version = self.command();
        version.arg("--version").stdout(Stdio::piped());
        let version = run_tool(&mut version, self.folder, INSTALL).await?.stdout;
        let mut inputs = vec![json!([String::from_utf8_lossy(&version), recipe])];
        for (name, path) in [files_under(sdk)?, files_under(&self.folder.join("wit"))?].concat() {
            inputs.push(json!([name, Digest::of(&fs_err::read(path)?).to_string()]));
        }
        if let Some(packages) = self.site_packages().filter(|_| has_imports) {
            for (name, path) in files_under(&packages)? {
                let file = fs_err::metadata(path)?;
                inputs.push(json!([name, file.len(), file.ctime(), file.ctime_nsec()]));
            }
        }
        Ok(Digest::of(json!(inputs).to_string().as_bytes()))
    }

    fn site_packages(&self) -> Option<PathBuf> {
        let versions = std::fs::read_dir(self.environment.as_ref()?.join("lib")).ok()?;
        versions
            .flatten()
            .map(|entry| entry.path().join("site-packages"))
            .find(|path| path.is_dir())
    }

    /// Finds the package `name` in the plugin's folder, or else in its environment.
    fn find(&self, name: &str) -> Option<PathBuf> {
        Some(self.folder.join(name))
            .filter(|path| path.is_dir())
            .or_else(|| self.find_installed(name))
    }

    /// Finds the package or module with this dotted name in the plugin's environment.
    fn find_installed(&self, name: &str) -> Option<PathBuf> {
        let path = self.site_packages()?.join(name.replace('.', "/"));
        [path.with_extension("py"), path].into_iter().find(|path| path.exists())
    }

    fn command(&self) -> Command {
        let own =
            Some(self.folder.join(".venv/bin").join(COMPONENTIZE)).filter(|path| path.exists());
        let mut command = self.run.command(own.unwrap_or(COMPONENTIZE.into()));
        // `componentize-py` bundles the packages of the virtual environment into the component.
        command.envs(self.environment.iter().map(|path| ("VIRTUAL_ENV", path)));
        command
    }

    async fn componentize(&self, sources: &Path) -> Result<(), Failure> {
        let mut command = self.command();
        command.args(["--quiet", "-d", "wit", "-w", "plugin-world", "componentize"]);
        command.arg("playbook_sdk.exports").arg("-p").arg(sources).arg("-o").arg(self.staged);
        let work = run_tool(command.stdout(io::stderr()), self.folder, INSTALL);
        let report = |seconds| tracing::info!("Still building {}, after {seconds} s", self.name);
        progress::reporting(work, report).await.map(drop)
    }
}
