//! The user's settings of the tools, and what else decides the environment that a request leads to.

use std::collections::BTreeMap;
use std::env::consts::{ARCH, OS};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use playbook_protocol::{Digest, EnvironmentRequest, Recipe};
use serde::Serialize;

use super::credentials;
use crate::actions::process_env::ProcessEnv;

/// The variables of the conda tools that choose packages.
const CONDA_VARIABLES: [&str; 6] = [
    "CONDA_CHANNELS",
    "CONDA_CHANNEL_ALIAS",
    "CONDA_CHANNEL_PRIORITY",
    "CONDA_OVERRIDE_CUDA",
    "CONDA_OVERRIDE_GLIBC",
    "MAMBA_CHANNEL_ALIAS",
];

/// The starts of uv's variables that choose packages, without `UV_`.
const UV_CHOICES: [&str; 19] = [
    "BUILD_CONSTRAINT",
    "CONSTRAINT",
    "DEFAULT_INDEX",
    "DEV",
    "EXCLUDE",
    "EXTRA_INDEX_URL",
    "FIND_LINKS",
    "FORK_STRATEGY",
    "INDEX",
    "NO_BINARY",
    "NO_BUILD",
    "NO_CONFIG",
    "NO_DE",
    "NO_EDITABLE",
    "NO_GROUP",
    "OVERRIDE",
    "PRERELEASE",
    "RESOLUTION",
    "TORCH_BACKEND",
];

/// The starts of uv's variables that say how to reach an index, without `UV_`.
const UV_TRANSFERS: [&str; 6] =
    ["HTTP_", "INSECURE_HOST", "NO_INDEX", "OFFLINE", "PYTHON_DOWNLOADS", "PYTHON_INSTALL_MIRROR"];

/// The variables that choose the Python of a new environment, beside PATH.
const PYTHON_CHOICES: [&str; 5] = [
    "PYENV_VERSION",
    "UV_MANAGED_PYTHON",
    "UV_NO_MANAGED_PYTHON",
    "UV_PYTHON",
    "UV_PYTHON_PREFERENCE",
];

fn is_uv_variable(name: &str, starts: &[&str]) -> bool {
    name.strip_prefix("UV_").is_some_and(|rest| starts.iter().any(|start| rest.starts_with(start)))
}

fn chooses_packages(name: &str) -> bool {
    CONDA_VARIABLES.contains(&name) || is_uv_variable(name, &UV_CHOICES)
}

/// Whether the variable means the same to a tool in a container as it does on this machine.
pub fn is_portable(name: &str) -> bool {
    chooses_packages(name) || is_uv_variable(name, &UV_TRANSFERS)
}

/// Whether a step that sets the variable may get another environment than a step that does not.
pub fn affects_environment(name: &str) -> bool {
    let others = ["CONDARC", "HOME", "MAMBARC", "PATH", "UV_CONFIG_FILE", "XDG_CONFIG_HOME"];
    chooses_packages(name) || PYTHON_CHOICES.contains(&name) || others.contains(&name)
}

/// The user's own settings files that exist.
pub struct UserFiles {
    pub uv: Option<PathBuf>,
    pub conda: Vec<PathBuf>,
    pub pixi: Vec<PathBuf>,
}

impl UserFiles {
    pub fn find(variable: &dyn Fn(&str) -> Option<PathBuf>) -> Self {
        let in_home = |name: &str| Some(variable("HOME")?.join(name));
        let in_settings =
            |name: &str| Some(variable("XDG_CONFIG_HOME").or(in_home(".config"))?.join(name));
        let existing = |paths: &[Option<PathBuf>]| -> Vec<_> {
            paths.iter().flatten().filter(|path| path.is_file()).cloned().collect()
        };
        let system = Some("/etc/uv/uv.toml".into());
        let uv = existing(&[variable("UV_CONFIG_FILE"), in_settings("uv/uv.toml"), system]);
        let pixi_home = variable("PIXI_HOME").or(in_home(".pixi"));
        Self {
            uv: uv.into_iter().next(),
            conda: existing(&[
                variable("MAMBARC"),
                variable("CONDARC"),
                in_home(".mambarc"),
                in_home(".condarc"),
                in_home(".conda/.condarc"),
                in_settings("conda/.condarc"),
                variable("MAMBA_ROOT_PREFIX").map(|root| root.join(".condarc")),
                Some("/etc/conda/.condarc".into()),
            ]),
            pixi: existing(&[
                pixi_home.map(|home| home.join("config.toml")),
                in_settings("pixi/config.toml"),
            ]),
        }
    }
}

/// The text of all settings that choose the packages of `recipe`, with their credentials.
pub(super) fn text(recipe: &Recipe, env: &ProcessEnv) -> String {
    let is_login = |name: &str| name.ends_with("_USERNAME") || name.ends_with("_PASSWORD");
    let variables = variables(env, |name| chooses_packages(name) && !is_login(name));
    let user = UserFiles::find(&|name| env.variable(name).map(Into::into));
    let mut files = Vec::from_iter(user.uv);
    files.extend(env.base.ancestors().map(|folder| folder.join("uv.toml")));
    for name in ["UV_CONSTRAINT", "UV_OVERRIDE", "UV_EXCLUDE"] {
        let paths = variables.get(name).into_iter().flat_map(|paths| paths.split(' '));
        files.extend(paths.map(|path| env.base.join(path)));
    }
    if !recipe.conda.is_empty() {
        files.extend(user.conda.into_iter().chain(user.pixi));
    }
    let manifests = env.base.ancestors().map(|folder| read(&folder.join("pyproject.toml")));
    let texts = variables.iter().map(|(name, value)| format!("{name}={value}\n"));
    let texts = texts.chain(files.iter().map(|file| read(file)));
    texts.chain(manifests.filter_map(|manifest| uv_table(&manifest))).collect()
}

fn uv_table(manifest: &str) -> Option<String> {
    let table: toml::Table = manifest.contains("tool.uv").then(|| manifest.parse().ok())??;
    Some(format!("{:?}", table.get("tool")?.get("uv")?))
}

fn read(file: &Path) -> String {
    fs::read_to_string(file).unwrap_or_default()
}

fn variables(env: &ProcessEnv, is_wanted: impl Fn(&str) -> bool) -> BTreeMap<String, String> {
    let names = env.inherited.names().chain(env.variables.keys().map(String::as_str));
    let pair = |name: &str| Some((name.into(), env.variable(name)?.to_string_lossy().into()));
    names.filter(|name| is_wanted(name)).filter_map(pair).collect()
}

/// The names under which the store remembers the environment of a request.
pub(super) struct RequestKeys {
    pub exact: String,
    /// Leaves out the indexes and channels, since an offline run cannot ask new ones.
    pub under_any_settings: String,
}

impl RequestKeys {
    pub fn of(request: &EnvironmentRequest, env: &ProcessEnv) -> Self {
        let EnvironmentRequest { recipe, pin, .. } = request;
        let under_any_settings =
            short_digest(&(recipe, pin, place(recipe, env), python_choice(recipe, env)));
        let settings = if pin.is_some() || recipe.project.is_some() {
            String::new()
        } else {
            // A relative folder of wheels is another folder in another project.
            let settings = text(recipe, env);
            let texts = || recipe.options.iter().chain(&recipe.channels).chain([&settings]);
            let names_a_folder = texts().any(|text| {
                let text = text.to_lowercase().replace('_', "-");
                text.contains("find-links") || text.contains("./")
            });
            format!("{settings}{:?}", names_a_folder.then_some(&env.base))
        };
        Self { exact: short_digest(&(&under_any_settings, settings)), under_any_settings }
    }
}

/// What makes two environments of the same packages differ, apart from their Python.
pub(super) fn place(recipe: &Recipe, env: &ProcessEnv) -> String {
    let is_tied = recipe.local.iter().any(|package| package.is_editable)
        || recipe.project.as_ref().is_some_and(|project| project.is_tied);
    let selects = |name: &str| is_uv_variable(name, &["DEV", "NO_DE", "NO_EDITABLE", "NO_GROUP"]);
    let groups = recipe.project.as_ref().map(|_| variables(env, selects));
    let expanded: String = lines_with_variables(recipe).map(|line| expand(line, env)).collect();
    format!("{OS}-{ARCH} {:?} {groups:?}{expanded}", is_tied.then_some(&env.base))
}

/// The lines in which uv replaces a `${NAME}`, as it does in URLs and paths.
fn lines_with_variables(recipe: &Recipe) -> impl Iterator<Item = &String> {
    let lines = recipe.requirements.iter().chain(&recipe.constraints).chain(&recipe.options);
    lines.filter(|line| line.contains("${"))
}

/// Whether a line of the recipe depends on the variable `name`.
pub fn is_named_in(recipe: &Recipe, name: &str) -> bool {
    lines_with_variables(recipe).any(|line| line.contains(&format!("${{{name}}}")))
}

/// Puts the values of its variables into `line`. In their places, credentials can be told from the rest.
fn expand(line: &str, env: &ProcessEnv) -> String {
    let names = line.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    names.fold(format!("\n{line}"), |line, name| match env.variable(name) {
        Some(value) => line.replace(&format!("${{{name}}}"), &value.to_string_lossy()),
        None => line,
    })
}

/// What uv looks at to choose a Python.
fn python_choice(recipe: &Recipe, env: &ProcessEnv) -> String {
    if recipe.tools()[0] != [playbook_protocol::Tool::Uv] {
        return String::new();
    }
    let wanted = recipe.python.as_deref().unwrap_or_default();
    let names = [wanted, &format!("{wanted}/bin/python"), &format!("python{wanted}"), "python3"];
    let program = names.iter().find_map(|name| env.find(name, &env.base));
    let folder =
        env.base.join(recipe.project.as_ref().map_or("".as_ref(), |own| own.folder.as_path()));
    let asked =
        folder.ancestors().find_map(|it| fs::read_to_string(it.join(".python-version")).ok());
    let variables = variables(env, |name| PYTHON_CHOICES.contains(&name));
    format!("{:?} {asked:?} {variables:?}", program.and_then(|program| build_of(&program)))
}

/// Identifies one build of a program, by its resolved path, size and time.
pub(super) fn build_of(program: &Path) -> Option<String> {
    let path = program.canonicalize().ok()?;
    let file = path.metadata().ok()?;
    Some(format!("{} {} {}", path.display(), file.len(), file.mtime()))
}

/// A name for `value`, which stays the same when a password changes.
pub(super) fn short_digest(value: &impl Serialize) -> String {
    let text = credentials::strip(&serde_json::to_string(value).unwrap_or_default());
    format!("{:.24}", Digest::of(text.as_bytes()).to_string())
}
