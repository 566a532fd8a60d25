//! Resolves and installs Python packages with uv.

use std::path::{Path, PathBuf};

use playbook_format::paths::expand_home;
use playbook_protocol::{CondaFile, Failure, Level, Pin, Tool};

use super::activation::Activated;
use super::maker::Maker;
use super::tool::Call;
use super::{conda, hashes, installed};

/// The interpreter that a virtual environment is based on.
pub struct Python {
    pub program: PathBuf,
    /// The major and the minor version, as `3.13`.
    version: String,
}

fn minor_version(version: &str) -> String {
    version.split('.').take(2).collect::<Vec<_>>().join(".")
}

impl Maker<'_> {
    /// Finds the recipe's Python. A `pin` may need a newer one than would be taken otherwise.
    pub async fn choose_python(&self, pin: Option<&Pin>) -> Result<Python, Failure> {
        let wanted = self.recipe.python.as_deref();
        let python = self.find_python(wanted).await?;
        let found = Pin { python: python.version.clone(), ..Pin::default() }.oldest_python();
        let Some(pin) = pin.filter(|pin| found < pin.oldest_python()) else { return Ok(python) };
        match wanted {
            None => self.find_python(Some(&format!(">={}", pin.python))).await,
            Some(range) if range.starts_with(['<', '>', '=', '!', '~']) => {
                self.find_python(Some(&format!("{range},>={}", pin.python))).await
            }
            Some(_) => Err(Failure::invalid(format!(
                "the lock file pins packages for Python {} and later, and the step has {}",
                pin.python, python.version
            ))
            .hint("run `playbook lock` with --update=python, where steps have this Python")),
        }
    }

    /// Makes an empty virtual environment to see its Python, since only that makes uv download a
    /// Python that is missing.
    async fn find_python(&self, wanted: Option<&str>) -> Result<Python, Failure> {
        let trial = tempfile::tempdir_in(self.draft.path())?;
        let mut call = self.call(Tool::Uv, &["venv"])?.args([trial.path()]);
        call = match &self.recipe.project {
            Some(project) => call.option("project", &project.folder),
            None => call.args(["--no-project"]),
        };
        if let Some(wanted) = wanted {
            call = call.option("python", expand_home(wanted));
        }
        call.finish().await?;
        let version = installed::venv_setting(trial.path(), "version_info").unwrap_or_default();
        let program = fs_err::canonicalize(trial.path().join("bin/python"))?;
        Ok(Python { program, version: minor_version(&version) })
    }

    /// Resolves the requirements for `python` on this machine.
    pub async fn compile_for(&self, python: &Python) -> Result<Pin, Failure> {
        self.compile(&python.version, &[], |call| call.option("python", &python.program)).await
    }

    /// Resolves the requirements for every platform, and for `python` and later versions.
    pub async fn compile_universal(&self, python: &Python) -> Result<Pin, Failure> {
        let universal = self.compile(&python.version, &[], |call| {
            let call = call.option("python", &python.program);
            call.args(["--universal"]).option("python-version", &python.version)
        });
        if let Ok(pin) = universal.await {
            return Ok(pin);
        }
        // An index may lack a package that only another platform needs.
        let pin = self.compile_for(python).await?;
        let name = &self.request.name;
        let warning =
            format!("The environment ({name}) resolves only for this platform and Python");
        self.link.log(Level::Warn, warning);
        Ok(pin)
    }

    /// Adds the requirements to a pin of conda packages, which keep their versions.
    pub async fn compile_beside(&self, pin: Pin, is_universal: bool) -> Result<Pin, Failure> {
        let files = || pin.conda[&conda::platform()].lines().filter_map(CondaFile::of);
        let python = files().find(|file| file.name == "python");
        let version = python.map(|file| minor_version(file.version)).unwrap_or_default();
        let is_module = |file: &CondaFile| file.name != "python" && file.build.contains("py");
        let kept: Vec<_> =
            files().filter(is_module).map(|it| format!("{}=={}", it.name, it.version)).collect();
        let is_universal = is_universal && pin.conda.len() > 1;
        let compiled = self.compile(&version, &kept, |call| {
            call.option("python-version", &version).args(is_universal.then_some("--universal"))
        });
        let compiled = compiled.await?;
        Ok(Pin { conda: pin.conda, ..compiled })
    }

    async fn compile(
        &self,
        version: &str,
        constraints: &[String],
        for_target: impl for<'c> FnOnce(Call<'c>) -> Call<'c>,
    ) -> Result<Pin, Failure> {
        let recipe = self.recipe;
        if recipe.requirements.is_empty() {
            return Ok(Pin::default());
        }
        // uv keeps the versions that it finds in its output file.
        let output = self.draft.path().join("pinned.txt");
        let earlier = self.request.pin.iter().flat_map(|pin| pin.requirements.lines());
        let versions = earlier.filter(|line| line.contains("==") && !line.starts_with(' '));
        let versions: Vec<_> = versions.map(|line| line.trim_end_matches('\\')).collect();
        fs_err::write(&output, versions.join("\n"))?;
        let limits = self.draft.path().join("constraints.txt");
        let constraints = [&recipe.constraints[..], constraints].concat();
        // uv warns of an empty file, and ignores a constraint on a package that is not needed.
        fs_err::write(&limits, format!("pip\n{}", constraints.join("\n")))?;
        // As an argument, the path would be split at its spaces.
        let limits = [format!("--constraint {}", limits.display())];
        let call = self
            .call(Tool::Uv, &["pip", "compile", "-", "--generate-hashes", "--no-annotate"])?
            .args(["--no-header"])
            .args(&recipe.resolver_arguments)
            .option("output-file", &output)
            .input([&recipe.options[..], &limits, &recipe.requirements].concat().join("\n"));
        for_target(call).output().await?;
        // The user's settings may ask for the indexes to be listed.
        let is_package =
            |line: &&str| !line.is_empty() && !line.starts_with("--") && !line.starts_with('#');
        let compiled = fs_err::read_to_string(&output)?;
        let compiled = compiled.lines().filter(is_package).collect::<Vec<_>>().join("\n");
        let written = recipe.requirements.iter().chain(&recipe.constraints);
        let requirements = self.for_pin(&hashes::impose(&compiled, written));
        Ok(Pin { python: version.into(), requirements, ..Pin::default() })
    }

    /// Makes a virtual environment in `folder`, with the packages of the recipe's project, if any.
    pub async fn make_venv(&self, python: &Path, folder: &Path) -> Result<Activated, Failure> {
        let prefix = folder.join("env");
        let call = match &self.recipe.project {
            Some(project) => self
                .call(Tool::Uv, &["sync", "--locked"])?
                .option("project", &project.folder)
                .args(self.rebuild_flag())
                .env("UV_PROJECT_ENVIRONMENT", &prefix),
            None => self.call(Tool::Uv, &["venv", "--no-project"])?.args([&prefix]),
        };
        call.option("python", python).finish().await?;
        let variables = vec![("VIRTUAL_ENV".into(), prefix.display().to_string())];
        Ok((prefix, variables))
    }

    pub async fn install_requirements(&self, pin: &Pin, prefix: &Path) -> Result<(), Failure> {
        if pin.requirements.is_empty() {
            return Ok(());
        }
        let options = self.recipe.options.join("\n");
        // uv checks each hash that is given. A folder or a repository has none.
        self.call(Tool::Uv, &["pip", "install", "--no-deps", "--requirements", "-"])?
            .option("python", prefix.join("bin/python"))
            .args(self.rebuild_flag())
            .input(format!("{options}\n{}", self.for_tool(&pin.requirements)))
            .finish()
            .await
    }

    /// uv would reuse its last build of a folder for as long as the manifest stays the same.
    fn rebuild_flag(&self) -> Option<&'static str> {
        (!self.recipe.local.is_empty()).then_some("--reinstall")
    }
}
