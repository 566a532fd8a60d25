//! `playbook plugin fetch FILE`

use playbook_driver::DriverContext;
use playbook_driver::load::{FoundPlaybook, LockFile, Pins, RemotePlaybooks, Workflow};
use playbook_driver::policy::Policy;
use playbook_format::diagnostic::{Diagnostics, one_of};
use playbook_format::spec::PluginDeclaration;
use playbook_protocol::{Digest, Failure, Fault};
use playbook_sandbox::Description;

use super::changes;
use crate::cli::Stop;
use crate::cli::args::Input;
use crate::cli::input::{report, stop_for};
use crate::display::{Console, grants};
use crate::planning::{Composed, Planner};

#[derive(clap::Args)]
pub struct FetchArgs {
    #[command(flatten)]
    input: Input,
    /// Pin the current contents of the tag or URL, for all plugins and sub-workflows or the named ones
    #[arg(long, value_name = "NAME", num_args = 0.., require_equals = true)]
    #[arg(value_delimiter = ',', conflicts_with = "offline")]
    update: Option<Vec<String>>,
}

pub async fn run(args: &FetchArgs, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let mut problems = Diagnostics::default();
    let options = args.input.options();
    let planner = Planner { path: args.input.path(), options: &options, driver };
    let composed = planner.compose(&mut problems).await.map_err(|why| stop_for(why, console));
    if let Ok(composed) = &composed {
        fetch(args, composed, &planner.lock_file(), console, &mut problems).await;
    }
    report(&problems, console).and(composed.map(drop))
}

async fn fetch(
    args: &FetchArgs,
    Composed { root, policy, overrides, .. }: &Composed,
    lock: &LockFile,
    console: &Console,
    problems: &mut Diagnostics,
) {
    let is_updated = |id: Option<&str>, address: &str| {
        let is_named = |name: &String| name == address || Some(name.as_str()) == id;
        args.update.as_ref().is_some_and(|names| names.is_empty() || names.iter().any(is_named))
    };
    let mut playbooks = RemotePlaybooks::fetching(lock, &is_updated);
    let workflow =
        Box::pin(Workflow::read(root, overrides, policy, &mut playbooks, problems)).await;
    let remote =
        workflow.plugins().into_iter().filter(|declaration| declaration.address().is_some());
    let mut declarations: Vec<_> = remote.cloned().collect();
    lock.apply(&mut declarations, problems);
    if problems.fault().is_none() {
        check_names(args.update.iter().flatten(), &declarations, &playbooks, problems);
    }
    if problems.fault().is_some() {
        return;
    }
    if declarations.is_empty() && playbooks.found.is_empty() {
        tracing::info!("The playbook has no remote plugin or sub-workflow");
    }
    // Plugins with the same address share their pin.
    let is_named = |declaration: &&PluginDeclaration| {
        args.update
            .as_ref()
            .is_some_and(|names| names.is_empty() || names.contains(&declaration.name))
    };
    let chosen: Vec<_> = declarations
        .iter()
        .filter(is_named)
        .filter_map(PluginDeclaration::address)
        .map(ToString::to_string)
        .collect();
    let mut new = Pins { grants: workflow.remote_grants(), ..Pins::default() };
    let mut lines = Vec::new();
    for (address, FoundPlaybook { digest, old_pin, needs_lock_entry, .. }) in playbooks.found {
        let state = state(digest, old_pin, needs_lock_entry, lock);
        lines.push(format!("{address} (sha256:{digest}) {state}\n"));
        if needs_lock_entry && old_pin != Some(digest) {
            new.playbooks.insert(address, digest);
        }
    }
    for mut declaration in declarations {
        let old = declaration.pin;
        let address = declaration.address().map(ToString::to_string).unwrap_or_default();
        if (old.is_none() || chosen.contains(&address)) && declaration.needs_lock_entry() {
            declaration.pin = new.plugins.get(&address).copied();
        }
        let Some((plugin, description)) = policy.fetch(&declaration, problems).await else {
            continue;
        };
        let digest = plugin.compiled.digest;
        let state = state(digest, old, declaration.needs_lock_entry(), lock);
        lines.push(format!(
            "{} {} (sha256:{digest}) {state}\n",
            declaration.name, description.version
        ));
        if declaration.needs_lock_entry() && old != Some(digest) {
            new.plugins.insert(address, digest);
            if old.is_some() {
                let pinned = PluginDeclaration { pin: old, ..declaration };
                lines
                    .push(changes::between(describe(&pinned, policy).await.as_ref(), &description));
            }
        }
    }
    // The operator's own plugins are needed offline too.
    policy.expect_containers(problems).await;
    policy.expect_admission(problems).await;
    if problems.fault().is_none() {
        for (address, plugin) in lock.add(new, problems) {
            let path = lock.path.display();
            lines
                .push(format!("{address} gives `{plugin}` new grants, which {path} now records\n"));
        }
    }
    if problems.fault().is_none() {
        console.print(playbook_format::diagnostic::escape_controls(&lines.concat()).into());
        let declared = workflow.plugins().into_iter().cloned();
        console.print(grants::list(&declared.chain(policy.granted()).collect::<Vec<_>>(), console));
    }
}

/// Describes a version that is being replaced. That it cannot be had any more is no error.
async fn describe(pinned: &PluginDeclaration, policy: &Policy) -> Option<Description> {
    let wasm = policy.wasm(pinned, &mut Diagnostics::default()).await?;
    playbook_sandbox::describe(wasm, policy.run()).await.ok()
}

/// Says what has become of the pin of a download with `digest`.
fn state(
    digest: Digest,
    old_pin: Option<Digest>,
    needs_lock_entry: bool,
    lock: &LockFile,
) -> String {
    match old_pin {
        _ if !needs_lock_entry => "is pinned by the playbook itself".into(),
        Some(old) if old == digest => "is unchanged".into(),
        Some(old) => format!("is updated from sha256:{old}"),
        None => format!("is pinned in {}", lock.path.display()),
    }
}

fn check_names<'a>(
    names: impl Iterator<Item = &'a String>,
    declarations: &[PluginDeclaration],
    playbooks: &RemotePlaybooks,
    problems: &mut Diagnostics,
) {
    let known = || {
        let locked = playbooks.found.iter().filter(|(_, found)| found.needs_lock_entry);
        let of_playbooks = locked.flat_map(|(address, found)| found.ids.iter().chain([address]));
        declarations
            .iter()
            .filter(|declaration| declaration.needs_lock_entry())
            .map(|declaration| declaration.name.as_str())
            .chain(of_playbooks.map(String::as_str))
    };
    for name in names.filter(|name| !known().any(|known| known == *name)) {
        let message =
            format!("`{name}` is no remote plugin or sub-workflow that the lock file pins");
        problems.push(
            Failure::new(Fault::Usage, message).hint(format!("there is {}", one_of(known()))),
        );
    }
}
