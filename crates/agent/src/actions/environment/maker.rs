//! The order in which the tools resolve and install a recipe.

use std::path::{Path, PathBuf};

use playbook_protocol::{
    Activation, Digest, EnvironmentRequest, Failure, MadeEnvironment, Pin, Recipe, Tool,
};
use playbook_system::channel::JobLink;
use tempfile::TempDir;

use super::path_tokens::PathTokens;
use super::settings::RequestKeys;
use super::{MANIFESTS, Store, conda, credentials, installed, settings};
use crate::actions::process_env::ProcessEnv;

/// Stands for the job's folder in a pin. uv knows the variable too.
const PROJECT_ROOT: &str = "${PROJECT_ROOT}";

/// The work on one request. The sibling modules each add the methods for one tool.
pub struct Maker<'a> {
    pub request: &'a EnvironmentRequest,
    pub recipe: &'a Recipe,
    pub env: &'a ProcessEnv,
    pub link: &'a JobLink,
    /// A private folder, which is removed afterwards.
    pub draft: TempDir,
}

/// All that is chosen before anything is installed.
pub struct Resolution {
    pin: Pin,
    /// The interpreter that a virtual environment is based on.
    python: Option<PathBuf>,
}

impl<'a> Maker<'a> {
    pub(super) fn new(
        request: &'a EnvironmentRequest,
        env: &'a ProcessEnv,
        store: &Store,
        keys: &RequestKeys,
        link: &'a JobLink,
    ) -> Result<Self, Failure> {
        let draft = store.draft(&keys.exact)?;
        Ok(Self { request, recipe: &request.recipe, env, link, draft })
    }

    /// Chooses the packages for this machine, unless the request has a pin.
    pub async fn resolve(&self) -> Result<Resolution, Failure> {
        let given = self.request.pin.as_ref();
        if self.recipe.tools()[0] == [Tool::Uv] {
            let python = self.choose_python(given).await?;
            let pin = match given {
                Some(pin) => pin.clone(),
                None => self.compile_for(&python).await?,
            };
            return Ok(Resolution { pin, python: Some(python.program) });
        }
        let platform = conda::platform();
        let mut pin = match given {
            _ if self.recipe.project.is_some() => Pin::default(),
            Some(pin) if pin.conda.contains_key(&platform) => pin.clone(),
            Some(_) => {
                return Err(Failure::invalid(format!(
                    "the lock file pins the environment ({}) for other platforms than {platform}",
                    self.request.name
                ))
                .hint(format!("run `playbook lock` with --platform {platform}")));
            }
            None => self.compile_beside(self.solve_all(&[]).await?, false).await?,
        };
        pin.conda.retain(|other, _| *other == platform);
        Ok(Resolution { pin, python: None })
    }

    /// Chooses the packages for a lock file, which serves other machines too.
    pub async fn pin(&self, platforms: &[String]) -> Result<Pin, Failure> {
        if self.recipe.conda.is_empty() {
            self.compile_universal(&self.choose_python(None).await?).await
        } else {
            self.compile_beside(self.solve_all(platforms).await?, true).await
        }
    }

    /// Names an environment by all that goes into it.
    pub fn id_of(&self, Resolution { pin, python }: &Resolution) -> String {
        let Recipe { project, local, variables, .. } = self.recipe;
        settings::short_digest(&(
            (&pin.requirements, &pin.conda),
            python.as_deref().map(settings::build_of),
            project
                .as_ref()
                .map(|project| (project.digest, project.is_tied.then_some(&project.folder))),
            local,
            variables,
            settings::place(self.recipe, self.env),
        ))
    }

    /// Installs the packages into the empty `folder`.
    pub async fn install(
        &self,
        Resolution { pin, python }: Resolution,
        folder: &Path,
    ) -> Result<MadeEnvironment, Failure> {
        let (prefix, mut variables) = match (&python, &self.recipe.project) {
            (Some(python), _) => self.make_venv(python, folder).await?,
            (None, Some(project)) => self.install_pixi_project(project, folder).await?,
            (None, None) => self.install_conda(&pin.conda[&conda::platform()], folder).await?,
        };
        self.install_requirements(&pin, &prefix).await?;
        installed::strip_origins(&prefix)?;
        variables.extend(self.recipe.variables.iter().cloned());
        let (packages, contents) = installed::packages(&prefix);
        let contents = format!("{contents} {:?}", self.recipe.variables);
        let has_python = prefix.join("bin/python").exists();
        Ok(MadeEnvironment {
            activation: Activation { prefix, has_python, variables },
            packages,
            contents: Digest::of(contents.as_bytes()).to_string(),
            pin,
        })
    }

    fn folder_url(&self) -> String {
        format!("file://{}/", self.env.base.display())
    }

    /// Turns a tool's list of packages into that of a pin.
    pub fn for_pin(&self, text: &str) -> String {
        let known = if text.contains("://") { self.written_urls() } else { String::new() };
        PathTokens::of(&known)
            .hide(&credentials::strip_restorably(text, &known))
            .replace(&self.folder_url(), &format!("file://{PROJECT_ROOT}/"))
    }

    /// Turns a pin's list of packages into one that a tool can install.
    pub fn for_tool(&self, text: &str) -> String {
        let known = self.written_urls();
        credentials::restore(&PathTokens::of(&known).restore(text), &known)
            .replace(&format!("file://{PROJECT_ROOT}/"), &self.folder_url())
    }

    /// All the text in which the user may have written a URL with its credentials.
    pub fn written_urls(&self) -> String {
        let Recipe { requirements, constraints, options, conda, channels, local, .. } = self.recipe;
        let mut texts = [&requirements[..], constraints, options, conda, channels].concat();
        texts.push(settings::text(self.recipe, self.env));
        for package in local {
            let manifests = MANIFESTS.map(|name| self.env.base.join(&package.path).join(name));
            texts.extend(manifests.iter().filter_map(|file| std::fs::read_to_string(file).ok()));
        }
        texts.join("\n")
    }
}
