//! Looks up what a task depends on where it runs: its interpreter, packages, modules and variables.
//! A probe reads files, and starts no program.

use std::collections::BTreeMap;
use std::env::consts::{ARCH, OS};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::{Digest, ProbeSubject, ProcessOptions};
use playbook_system::machine;
use playbook_system::run_context::RunContext;
use sha2::{Digest as _, Sha256};

use super::process_env::ProcessEnv;
use super::python::packages;
use super::{portable_probe, python};

/// The value of a file, a package or a variable that is not there.
const ABSENT: &str = "none";

/// The value of a program in an environment that playbook has made, whose packages are in the key.
const OF_ENVIRONMENT: &str = "that of its environment";

/// The variables that choose a Python, where it finds modules, or what it computes.
const PYTHON_VARIABLES: [&str; 6] = [
    "PYENV_VERSION",
    "PYTHONHASHSEED",
    "PYTHONHOME",
    "PYTHONNOUSERSITE",
    "PYTHONOPTIMIZE",
    "PYTHONPATH",
];

/// The variables that the shell which starts playbook changes by itself.
const VOLATILE: [&str; 3] = ["_", "OLDPWD", "SHLVL"];

/// The current value of each subject, by the subject's text. Probing a subject may add others.
pub type Findings = BTreeMap<String, String>;

pub(super) type HashFile<'a> = &'a dyn Fn(&Path) -> io::Result<Digest>;

/// Probes `subjects` for a job that runs on this machine.
pub fn probe(
    subjects: &[ProbeSubject],
    options: &ProcessOptions,
    run: &RunContext,
    hash: HashFile,
) -> Findings {
    if subjects.is_empty() {
        return Findings::new();
    }
    // The step's `cwd` may be one that only its container has.
    let in_base = || ProcessEnv::resolve(&ProcessOptions { cwd: None, ..options.clone() }, run);
    let env = ProcessEnv::resolve(options, run).or_else(|_| in_base());
    env.map(|env| look_up(subjects, &env, hash)).unwrap_or_default()
}

/// The folders outside `site-packages` from which the Python of this name imports, on this machine.
pub fn editable_folders(python: &str, options: &ProcessOptions, run: &RunContext) -> Vec<PathBuf> {
    let program = ProcessEnv::resolve(options, run).ok().and_then(|env| env.find(python, &env.cwd));
    let folders = program.into_iter().flat_map(|program| packages::folders_of(&program));
    folders.flat_map(|folder| packages::editable_folders(&folder)).collect()
}

pub(super) fn look_up(subjects: &[ProbeSubject], env: &ProcessEnv, hash: HashFile) -> Findings {
    let mut findings = Findings::new();
    let mut pending = subjects.to_vec();
    let mut installed = BTreeMap::new();
    let base = &env.base;
    let is_made = |name: &str| {
        env.made_prefix.is_some()
            && interpreter(name, env).is_some_and(|program| env.is_in_made_environment(&program))
    };
    while let Some(subject) = pending.pop() {
        let name = subject.to_string();
        if findings.contains_key(&name) {
            continue;
        }
        let value = match &subject {
            ProbeSubject::Platform => Some(format!("{OS}-{ARCH}")),
            ProbeSubject::Python => {
                pending.extend(python_settings());
                python::interpreter(env).ok().map(|program| describe(&program, env))
            }
            ProbeSubject::Program(name) => {
                env.find(name, &env.cwd).map(|program| describe(&program, env))
            }
            ProbeSubject::Packages(name) => {
                let program = interpreter(name, env);
                let program = program.filter(|program| !env.is_in_made_environment(program));
                for folder in program.iter().flat_map(|program| packages::folders_of(program)) {
                    let versions = installed
                        .entry(folder.clone())
                        .or_insert_with(|| packages::versions(&folder));
                    let folder = folder.strip_prefix(base).unwrap_or(&folder);
                    pending.extend(
                        versions.keys().map(|name| ProbeSubject::Package(folder.join(name))),
                    );
                }
                pending.extend(python_settings());
                Some("all".into())
            }
            ProbeSubject::Package(path) => {
                path.parent().zip(path.file_name()).and_then(|(folder, name)| {
                    let versions = installed
                        .entry(base.join(folder))
                        .or_insert_with(|| packages::versions(&base.join(folder)));
                    versions.get(&*name.to_string_lossy()).cloned()
                })
            }
            ProbeSubject::File(path) => {
                Some(base.join(path)).filter(|path| path.is_file()).map(|path| {
                    hash(&path)
                        .map_or_else(|error| error.kind().to_string(), |digest| digest.to_string())
                })
            }
            ProbeSubject::Variable(name) => {
                env.variable(name).map(|value| digest_of_value(&without_prefix(value, env), base))
            }
            ProbeSubject::Build(name) | ProbeSubject::Command(name) if is_made(name) => {
                Some(OF_ENVIRONMENT.into())
            }
            ProbeSubject::Installed { name, python } if name.is_empty() && is_made(python) => {
                Some(OF_ENVIRONMENT.into())
            }
            ProbeSubject::Build(name) => {
                interpreter(name, env).map(|program| portable_probe::build(&program, base, hash))
            }
            // The project's own programs count among the task's code.
            ProbeSubject::Command(name) => (env.find(name, &env.cwd))
                .filter(|program| !program.starts_with(base))
                .and_then(|program| Some(hash(&program).ok()?.to_string())),
            ProbeSubject::Installed { name, python } => interpreter(python, env)
                .and_then(|program| portable_probe::installed(&program, name)),
            ProbeSubject::Locale => Some(portable_probe::locale(env)),
            ProbeSubject::TimeZone => Some(portable_probe::time_zone(env, hash)),
            ProbeSubject::Umask => Some(format!("{:03o}", machine::umask())),
            ProbeSubject::Account => Some(machine::user_identity()),
            ProbeSubject::Variables => {
                let names = env.inherited.names().map(String::from);
                let counts = |name: &String| {
                    !name.starts_with("PLAYBOOK_") && !VOLATILE.contains(&name.as_str())
                };
                pending.extend(names.filter(counts).map(ProbeSubject::Variable));
                Some("all".into())
            }
        };
        findings.insert(name, value.unwrap_or_else(|| ABSENT.into()));
    }
    findings
}

/// The program of this name. An empty name stands for the interpreter of a Python step.
fn interpreter(name: &str, env: &ProcessEnv) -> Option<PathBuf> {
    if name.is_empty() { python::interpreter(env).ok() } else { env.find(name, &env.cwd) }
}

fn python_settings() -> impl Iterator<Item = ProbeSubject> {
    let variables = PYTHON_VARIABLES.map(|name| ProbeSubject::Variable(name.into()));
    variables.into_iter().chain([ProbeSubject::File(".python-version".into())])
}

/// Identifies a program. The path shows its environment, and the size and time of the resolved file
/// show its version.
fn describe(program: &Path, env: &ProcessEnv) -> String {
    if env.is_in_made_environment(program) {
        return OF_ENVIRONMENT.into();
    }
    let base = &env.base;
    let program: PathBuf = program.components().collect();
    let real = resolve(&program);
    let settings = packages::environment_settings(&program);
    let build = real.metadata().map(|file| (file.len(), file.mtime())).unwrap_or_default();
    let build = Digest::of(format!("{build:?} {settings}").as_bytes()).to_string();
    let name = real.file_name().unwrap_or_default().display();
    format!(
        "{} ({name}, build {build:.8})",
        program.strip_prefix(base).unwrap_or(&program).display()
    )
}

/// A variable's value without the folder of the job's environment, which differs between machines.
fn without_prefix(value: OsString, env: &ProcessEnv) -> OsString {
    match value.to_str().zip(env.made_prefix.as_deref().and_then(Path::to_str)) {
        Some((text, prefix)) => text.replace(prefix, "\u{1}").into(),
        None => value,
    }
}

/// The digest of a variable's value, which may be a password. The project's own path is left out of
/// the digest.
fn digest_of_value(value: &OsStr, base: &Path) -> String {
    match value.to_str().zip(base.to_str().filter(|base| *base != "/")) {
        Some((value, base)) => Digest::of(value.replace(base, "\0").as_bytes()),
        None => Digest::of(value.as_encoded_bytes()),
    }
    .to_string()
}

pub fn digest_of_file(path: &Path) -> io::Result<Digest> {
    digest_of_contents(&File::open(path)?).map(|(digest, _)| digest)
}

/// The digest of `file`, and the number of bytes that were read.
pub fn digest_of_contents(mut file: &File) -> io::Result<(Digest, u64)> {
    let mut hasher = Sha256::new();
    let length = io::copy(&mut file, &mut hasher)?;
    Ok((Digest(hasher.finalize().into()), length))
}
