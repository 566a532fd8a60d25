//! Works out, on the user's machine, what a driver needs on another one.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::{env, fs};

use playbook_agent::backends::ssh::FileSelection;
use playbook_format::expression::map_expressions;
use playbook_format::paths::{locate, resolve, trace};
use playbook_format::pattern::{Search, fixed_part};
use playbook_format::spec::SecretSource;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Hop, Ssh};
use playbook_system::sync::lock;

use super::{Baggage, CarriedSecret, NamedFiles, Relocation, is_relative, variables};
use crate::history::{Departure, Invocation, add_private_files};
use crate::load::{PrivatePath, facts};
use crate::plan::{Plan, Role, Step};
use crate::policy::standard_paths;

/// A larger file is no list of variables.
const MAX_PRIVATE_BYTES: u64 = 1 << 20;

pub struct Packed {
    pub baggage: Baggage,
    pub files: FileSelection,
    /// The paths at or below which the run may have outputs.
    pub destinations: Vec<PathBuf>,
}

/// The login to `host`, with the options that the playbook's steps have for it.
pub fn login_to(host: &str, plan: &Plan) -> Ssh {
    let running = plan.steps.iter().filter(|step| step.role == Role::Runs);
    let options = running.flat_map(|step| step.options().route.hops()).find_map(|hop| match hop {
        Hop::Ssh(ssh) if ssh.host == host => Some(ssh.ssh_options.clone()),
        _ => None,
    });
    Ssh {
        host: host.into(),
        ssh_options: options.unwrap_or_default(),
        agent_binary: plan.mode.agent_binary.clone(),
        ..Ssh::default()
    }
}

/// Packs a run that was planned with an active watchlist. `given_policies` are those of `--policy`.
pub async fn pack(
    plan: &Plan,
    login: &Ssh,
    invocation: Invocation,
    secrets: Vec<CarriedSecret>,
    given_policies: &[PathBuf],
) -> Result<Packed, Failure> {
    let run = plan.run();
    let driver = plan.policy.driver();
    let named = match &driver.relocation {
        Relocation::Leaves(named) => std::mem::take(&mut *lock(named)),
        _ => NamedFiles::default(),
    };
    let mut withheld = private_files(plan);
    let secret_files: HashSet<_> = plan.secret_files().collect();
    let env_files = env_files(plan, &withheld, &secret_files);
    withheld.extend(plan.withheld_files());
    let mut policies = standard_paths(run);
    policies.extend(given_policies.iter().map(|path| resolve(path)));
    policies.retain(|path| path.is_file());

    let roots = roots(plan);
    let read = driver.watchlist.take();
    let mut wanted: Vec<_> = read.paths().cloned().collect();
    wanted.extend(run.policy_paths().into_iter().filter(|path| path.is_file()));
    wanted.extend(sources(plan, &named)?);
    let files = with_links(&wanted);
    let outside = files.iter().filter(|file| {
        !roots.iter().any(|root| file.starts_with(root))
            && !withheld.contains(file)
            && !run.policy_paths().iter().any(|policy| resolve(policy) == **file)
    });
    let uploads: Vec<_> = roots.iter().chain(outside).cloned().collect();
    plan.policy.review_copies(&uploads, false).await?;

    let mut destinations = vec![resolve(".".as_ref())];
    destinations.extend(plan.steps.iter().map(|step| locate(step.folder(), ".")));
    let generated = named.generates.iter().filter(|(_, glob)| is_relative(glob));
    destinations.extend(generated.map(|(folder, glob)| resolve(&folder.join(fixed_part(glob)))));
    for step in &plan.steps {
        let chosen = step.options().keep.artifacts.iter().filter(|artifacts| artifacts.is_shared);
        destinations.extend(chosen.map(|artifacts| locate(step.folder(), &artifacts.folder)));
    }

    let folders = plan.steps.iter().map(Step::folder).chain([Path::new("")]);
    let mut git_facts = Vec::new();
    for folder in folders.collect::<BTreeSet<_>>() {
        git_facts.push((folder.into(), facts::resolve("git", folder, driver).await));
    }
    let env_texts: Vec<_> = env_files.iter().map(|(_, it)| String::from_utf8_lossy(it)).collect();
    let mut seen = HashSet::new();
    let rules = plan.policy.files().iter().map(|rules| &rules.root.span.source);
    let sources = plan.sources().chain(rules).filter(|source| seen.insert(&source.name));
    let included: Vec<_> =
        read.paths().filter(|path| is_yaml(path)).filter_map(small_file).collect();
    let texts = sources
        .map(|source| source.text.as_str())
        .chain(env_texts.iter().map(|text| &**text))
        .chain(included.iter().filter_map(|bytes| str::from_utf8(bytes).ok()))
        .chain(invocation.set.iter().map(String::as_str));
    let mut variables = variables::named_in(texts, run);
    variables.extend(variables::of_cache(&invocation.command, run));
    let baggage = Baggage {
        departure: Box::pin(Departure::describe(plan, invocation)).await,
        policies: policies.iter().map(|path| resolve(path)).collect(),
        host: login.host.clone(),
        ssh_options: login.ssh_options.clone(),
        home: env::home_dir().map(|home| resolve(&home)),
        secrets,
        variables,
        env_files,
        git_facts,
    };
    let files = FileSelection { roots, sources: Vec::new(), files, withheld };
    Ok(Packed { baggage, files, destinations: outermost(destinations) })
}

/// The working directory, and then the other folders that steps run in or take code from.
fn roots(plan: &Plan) -> Vec<PathBuf> {
    let mut folders = vec![resolve(".".as_ref())];
    for step in &plan.steps {
        folders.push(locate(step.folder(), "."));
        folders.extend(step.code().iter().cloned());
    }
    outermost(folders)
}

/// `paths` without those that lie in another of them.
fn outermost(mut paths: Vec<PathBuf>) -> Vec<PathBuf> {
    paths.sort();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    paths
}

/// The files that the steps' relative `sources` match. An expression that has no value before the
/// run may stand for any name.
fn sources(plan: &Plan, named: &NamedFiles) -> Result<Vec<PathBuf>, Failure> {
    let mut globs = named.sources.clone();
    for step in plan.steps.iter().filter(|step| step.role == Role::Runs) {
        let written = step.options().node.get("sources").into_iter().flat_map(Node::texts);
        let opened = written.map(|glob| map_expressions(glob, |_| Some("*".into())));
        let fixed = opened.filter(|glob| !glob.starts_with('*'));
        globs.extend(fixed.map(|glob| (step.folder().to_owned(), glob)));
    }
    let mut found = Vec::new();
    for (folder, glob) in globs.iter().filter(|(_, glob)| is_relative(glob)) {
        let folder = locate(folder, ".");
        found.extend(Search::files(&folder, glob)?.into_iter().map(|path| folder.join(path)));
    }
    Ok(found)
}

/// The resolved files of `paths`, and the links that lead to them.
fn with_links(paths: &[PathBuf]) -> Vec<PathBuf> {
    let mut files = BTreeSet::new();
    for traced in paths.iter().map(|path| trace(path)).filter(|traced| traced.path.exists()) {
        files.extend(traced.links.into_iter().map(|(link, _)| link));
        files.insert(traced.path);
    }
    files.into_iter().collect()
}

/// The files that hold secrets or variables. A file that a secret's command names may be a script
/// that steps need too, so it counts only if the secret is in it.
fn private_files(plan: &Plan) -> Vec<PathBuf> {
    add_private_files(plan);
    let holds_no_secret = |path: &PathBuf| {
        let text = small_file(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        text.is_some_and(|text| plan.run().mask().find_in(&text).is_empty())
    };
    let mut files = plan.run().private_files().to_vec();
    for secret in &plan.secrets {
        if let SecretSource::Run(script) = &secret.source {
            let named = PrivatePath::words(script).map(|word| locate(&secret.folder, word));
            let scripts = named.filter(|path| is_code(path) && holds_no_secret(path));
            let scripts: Vec<_> = scripts.collect();
            files.retain(|file| !scripts.contains(file));
        }
    }
    files
}

fn is_code(path: &Path) -> bool {
    let is_script = || small_file(&path.to_owned()).is_some_and(|bytes| bytes.starts_with(b"#!"));
    path.extension().is_some_and(|end| end == "py" || end == "sh") || is_script()
}

/// The contents of the `private` files that a step may read as its `env_file`.
fn env_files(
    plan: &Plan,
    private: &[PathBuf],
    secret_files: &HashSet<PathBuf>,
) -> Vec<(PathBuf, Vec<u8>)> {
    let written = plan.private_paths();
    let exact = |is_env_file: bool| -> HashSet<_> {
        let chosen = written.iter().filter(|path| path.is_env_file == is_env_file);
        chosen.filter_map(|path| Some(resolve(&path.exact()?))).collect()
    };
    let of_variables = exact(true);
    let of_secrets = exact(false);
    let login_file = playbook_net::docker_config::folder(plan.run()).unwrap_or_default();
    let login_file = resolve(&login_file.join("config.json"));
    let is_env_file = |path: &&PathBuf| {
        of_variables.contains(*path)
            || !of_secrets.contains(*path) && !secret_files.contains(*path) && **path != login_file
    };
    let files = private.iter().filter(is_env_file);
    files.filter_map(|path| Some((path.clone(), small_file(path)?))).collect()
}

fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == "yml" || end == "yaml")
}

fn small_file(path: &PathBuf) -> Option<Vec<u8>> {
    fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_PRIVATE_BYTES)?;
    fs::read(path).ok()
}
