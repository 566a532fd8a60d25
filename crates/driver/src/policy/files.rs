//! Finds and reads the policy files. An invalid file refuses the run.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::{Diagnostic, Diagnostics, one_of};
use playbook_format::paths::expand_home;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::{PluginSource, Rules};
use playbook_format::yaml;
use playbook_protocol::{Failure, Fault, Plugin};
use playbook_sandbox::bundled;
use playbook_system::folders;
use playbook_system::run_context::RunContext;

const SYSTEM_FOLDER: &str = "/etc/playbook";
const NAME: &str = "policy.yml";

/// The files that apply to every run, if they exist.
pub fn standard_paths(run: &RunContext) -> Vec<PathBuf> {
    standard_folders(run).into_iter().flatten().map(|folder| folder.join(NAME)).collect()
}

fn standard_folders(run: &RunContext) -> [Option<PathBuf>; 2] {
    [Some(SYSTEM_FOLDER.into()), folders::configuration(run)]
}

pub fn read(given: &[PathBuf], run: &RunContext, problems: &mut Diagnostics) -> Option<Vec<Rules>> {
    let standard = standard_folders(run);
    let mut file_problems = Diagnostics::default();
    for misnamed in standard
        .iter()
        .flatten()
        .map(|folder| folder.join("policy.yaml"))
        .filter(|path| path.exists())
    {
        file_problems.push(
            Failure::invalid(format!("{} would be ignored", misnamed.display()))
                .hint(format!("call it {NAME}")),
        );
    }
    let present = standard.iter().flatten().filter(|folder| may_hold_policy(folder));
    let paths: Vec<_> =
        present.map(|folder| folder.join(NAME)).chain(given.iter().cloned()).collect();
    let files: Vec<_> =
        paths.iter().filter_map(|path| read_file(path, &mut file_problems)).collect();
    if !files.is_empty() {
        let plugins =
            files.iter().flat_map(Rules::plugins).filter_map(|declared| match &declared.source {
                Some(PluginSource::File(path)) => Some(path),
                _ => None,
            });
        // A new file in a standard folder could bring a volume policy that runs any program.
        let places = paths
            .iter()
            .chain(plugins)
            .chain(files.iter().flat_map(|rules| &rules.signers).flat_map(|signers| &signers.files))
            .filter(|path| path.is_file())
            .chain(standard.iter().flatten());
        run.add_policy_paths(
            &places.filter_map(|path| std::path::absolute(path).ok()).collect::<Vec<_>>(),
        );
    }
    let grants = files.iter().flat_map(|rules| &rules.observers).map(|observer| &observer.grant);
    let written =
        grants.flat_map(|grant| grant.write.iter().map(|name| grant.base.join(expand_home(name))));
    run.set_observer_paths(written.filter_map(|path| std::path::absolute(path).ok()).collect());
    for rules in &files {
        check_bundled_names(rules, &mut file_problems);
    }
    for problem in file_problems.in_file_order() {
        problems.push(refusal(problem.clone()));
    }
    file_problems.fault().is_none().then_some(files)
}

/// Reads the files that have no mistake, and reports nothing.
pub fn read_valid(given: &[PathBuf], run: &RunContext) -> Vec<Rules> {
    let folders = [SYSTEM_FOLDER.into()].into_iter().chain(folders::configuration(run));
    let paths = folders.map(|folder: PathBuf| folder.join(NAME)).chain(given.iter().cloned());
    let read = |path: PathBuf| {
        let mut problems = Diagnostics::default();
        read_file(&path, &mut problems).filter(|_| problems.fault().is_none())
    };
    paths.filter(|path| path.is_file()).filter_map(read).collect()
}

/// Reads one policy file. An empty file is an error, because a full disk or a step has most likely
/// truncated it.
fn read_file(path: &Path, problems: &mut Diagnostics) -> Option<Rules> {
    let root = yaml::read_typed(path, problems)?;
    if root.is_null() {
        let failure = Failure::invalid(format!("the policy {} is empty", path.display()));
        problems.push(failure.hint("to set no limit, write `{}` or remove the file"));
        return None;
    }
    Some(Rules::read(&root, problems))
}

/// Rejects unknown `bundled:` names, since a misspelt name in `max_for` would lift a limit.
fn check_bundled_names(rules: &Rules, problems: &mut Diagnostics) {
    let sources =
        rules.sources.iter().flat_map(|list| list.patterns.iter().map(|glob| (glob, &list.span)));
    let special = rules.max_for.iter().map(|(glob, max)| (glob, &max.entry.key.span));
    let operator_policies =
        rules.plugins().map(|declared| (&declared.name, declared.locate("src", None)));
    let names = || bundled::ALL.iter().map(|bundled| bundled.name);
    for (source, span) in sources.chain(special).chain(operator_policies) {
        if let Some(glob) = source
            .strip_prefix(Plugin::BUNDLED)
            .filter(|glob| !names().any(|name| glob_matches(glob, name)))
        {
            let error = Diagnostic::error(span, format!("there is no bundled plugin `{glob}`"));
            problems.push(error.label(format!("use {}", one_of(names()))));
        }
    }
}

/// Turns an error in a policy file into a refusal of the run. A warning stays as it is.
pub fn refusal(problem: Diagnostic) -> Diagnostic {
    match problem.fault {
        Some(_) => problem.fault(Fault::Refused).help("nothing runs until the policy is mended"),
        None => problem,
    }
}

/// Whether `folder` may hold a policy file. A dangling link counts, and so does a folder that
/// cannot be searched.
fn may_hold_policy(folder: &Path) -> bool {
    let absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
    folder.symlink_metadata().is_ok_and(|metadata| {
        metadata.is_symlink() && !folder.exists()
            || !folder.join(NAME).symlink_metadata().is_err_and(|error| absent(error.kind()))
    })
}
