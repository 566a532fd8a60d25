//! Collects what is known about a run before its first step.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_format::diagnostic::Source;
use playbook_format::paths;
use playbook_format::spec::SecretSource;
use playbook_net::docker_config;
use playbook_system::machine;
use playbook_system::process::known::KnownProcess;

use super::repository::Head;
use super::{Invocation, private_files};
use crate::history::Start;
use crate::load::PrivatePath;
use crate::plan::Plan;

/// A larger file of `--vars` is data, and only its first names are recorded as chosen.
const MAX_CHOSEN: usize = 200;

pub fn describe(plan: &Plan, invocation: Invocation, folder: &Path, head: Head) -> Start {
    let text = |path: &Path| path.to_string_lossy().into_owned();
    let started = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let process = KnownProcess::with_id(std::process::id()).filter(|_| !plan.run().is_embedded());
    Start {
        id: plan.run().id().into(),
        started: started.as_nanos().try_into().unwrap_or(0),
        command: invocation.command,
        playbook: plan.path.clone(),
        file: text(&paths::resolve(&plan.mode.started_in.join(&plan.path))),
        folder: text(folder),
        set: invocation.set,
        chosen: plan.chosen_variables().take(MAX_CHOSEN).map(Into::into).collect(),
        commit: head.commit,
        branch: head.branch,
        version: env!("CARGO_PKG_VERSION").into(),
        host: machine::host_name(),
        pid: std::process::id(),
        process_started: process.map(|process| process.started),
        process_space: machine::process_space(),
        is_unlocked: false,
        journal_version: None,
    }
}

/// Marks the files that secrets and variables come from as private, whether or not a step that runs
/// uses them.
pub fn add_private_files(plan: &Plan) {
    let run = plan.run();
    // The name is enough for a file, but not for the target of a link.
    if Path::new(".env").is_symlink() {
        run.add_private_file(".env".as_ref());
    }
    for path in plan.private_paths().into_iter().filter_map(PrivatePath::exact) {
        run.add_private_file(&path);
    }
    let env_files = plan.steps.iter().flat_map(|step| {
        let files = step.options().env_files.iter();
        files.map(|file| step.folder().join(paths::expand_home(&file.path)))
    });
    for path in env_files.collect::<HashSet<_>>() {
        run.add_private_file(&path);
    }
    // Only the plan has the values of the expressions in the secrets that are in force.
    for secret in &plan.secrets {
        let locate = |written: &str| secret.folder.join(paths::expand_home(written));
        match &secret.source {
            SecretSource::Env(_) | SecretSource::Plugin { .. } => {}
            SecretSource::File(path, _) => run.add_private_file(&locate(path)),
            SecretSource::Run(script) => {
                let files = PrivatePath::words(script).map(locate).filter(|path| path.is_file());
                files.for_each(|path| run.add_private_file(&path));
            }
            SecretSource::Login(_) => {
                let folder = docker_config::folder(run).unwrap_or_default();
                run.add_private_file(&folder.join("config.json"));
            }
        }
    }
}

/// The files that the playbook is made of, without any that a secret is read from.
pub fn sources(plan: &Plan) -> Vec<Arc<Source>> {
    let private = plan.run().private_files();
    let is_private = |source: &Source| {
        !private.is_empty()
            && private_files::is_private(&paths::resolve(source.name.as_ref()), &private)
    };
    let mut seen = HashSet::new();
    let all = plan.sources().filter(|source| !source.text.is_empty());
    all.filter(|source| seen.insert(&source.name) && !is_private(source)).cloned().collect()
}
