//! The hop into a container.

use std::collections::HashMap;
use std::env;

use playbook_wire::{Action, Container, Failure, Job, Outcome, Review};
use tokio::sync::OnceCell;

use super::AGENT_COMMAND;
use super::binary::Binary;
use super::cache_shield::cache_shield;
use super::caller::{Caller, SPARE_HOME};
use super::mounts::{Mounts, ready, utf8};
use super::relay::relay;
use crate::channel::{Connection, Link};
use crate::docker::{Created, Engine, Spec};
use crate::plugin::trusted_roots;

/// Libraries built for the image's libc must not be loaded into the agent, which brings its own.
const LOADER_VARIABLES: [&str; 2] = ["LD_PRELOAD", "LD_AUDIT"];

/// How much of the end of a step's output is searched for the cause of its failure.
const TAIL: usize = 4 << 10;

#[derive(Default)]
pub struct Containers {
    /// Set up by the first step that needs a container.
    machine: OnceCell<Machine>,
}

struct Machine {
    engine: Engine,
    binary: Binary,
    caller: Caller,
}

impl Containers {
    pub async fn run(&self, container: &Container, mut job: Job, link: &Link) -> Outcome {
        let machine = link.unless_signalled(self.machine.get_or_try_init(Machine::new)).await?;
        let spec = link.unless_signalled(machine.prepare(container, &mut job, link)).await?;
        // Nothing is cancelled from here on, so that whatever gets created is removed.
        let mut created = machine.engine.new_container();
        let outcome = run_in(&mut created, spec, job, link).await;
        created.remove(link).await;
        outcome
    }
}

impl Machine {
    async fn new() -> Result<Self, Failure> {
        Ok(Self {
            binary: Binary::locate()?,
            caller: Caller::current(),
            engine: Engine::connect().await?,
        })
    }

    /// Resolves the container on this machine, and rewrites `job` for the inside of it.
    async fn prepare(
        &self,
        container: &Container,
        job: &mut Job,
        link: &Link,
    ) -> Result<Spec, Failure> {
        let base = env::current_dir()?;
        let Caller { name, uid, gid, groups } = &self.caller;
        let mounts = Mounts::resolve(container, &base, &self.caller.home())?;
        let user = format!("{uid}:{gid}");
        let review = Review {
            image: container.image.clone(),
            user: user.clone(),
            mounts: mounts.list.clone(),
        };
        let allowed = link.review(review).await?;
        let shield = cache_shield(&allowed)?;
        let image = self.engine.image(&container.image, container.pull, link).await?;
        allowed.iter().try_for_each(ready)?;

        move_inside(&mut job.action, &mounts);
        // The step's variables travel over the channel, where `docker inspect` does not see them.
        let mut env = vec![format!("USER={name}"), format!("LOGNAME={name}")];
        let mut variables = Vec::new();
        for (name, value) in image.env.iter().filter_map(|pair| pair.split_once('=')) {
            if LOADER_VARIABLES.contains(&name) {
                env.push(format!("{name}="));
                variables.push((name.to_owned(), Some(value.to_owned())));
            }
        }
        variables.extend(container.environment.iter().filter_map(|(name, value)| {
            Some((name.clone(), Some(value.clone().or_else(|| env::var(name).ok())?)))
        }));
        job.environment.variables.splice(..0, variables);

        let arguments = [AGENT_COMMAND.into(), "--home".into(), self.caller.home()];
        Ok(Spec {
            image: image.name,
            command: [&self.binary.command[..], &arguments].concat(),
            env,
            user,
            groups: groups.iter().map(ToString::to_string).collect(),
            working_dir: mounts.workspace,
            mounts: [&self.binary.mounts[..], &allowed, &shield].concat(),
            tmpfs: HashMap::from([(
                SPARE_HOME.into(),
                format!("exec,mode=700,uid={uid},gid={gid}"),
            )]),
            ports: container.ports.clone(),
            private_network: container.private_network || !container.ports.is_empty(),
            labels: HashMap::from([("playbook.dir".into(), utf8(&base)?.into())]),
        })
    }
}

/// Gives `action` the paths that its files have in the container, and what it will lack there.
fn move_inside(action: &mut Action, mounts: &Mounts) {
    if let Action::Python(function) | Action::Runner { function, .. } = action {
        for path in function.sys_path.iter_mut().chain([&mut function.source]) {
            *path = mounts.inside(path);
        }
    }
    if let Some(plugin) = action.plugin_mut() {
        for path in plugin.grant.exposed.iter_mut().chain([&mut plugin.grant.base]) {
            *path = mounts.inside(path);
        }
        if !plugin.grant.net.is_empty() {
            plugin.roots.get_or_insert_with(|| trusted_roots().clone());
        }
    }
}

async fn run_in(container: &mut Created, spec: Spec, job: Job, link: &Link) -> Outcome {
    let mut connection = Connection::new(container.start(spec, link).await?);
    let mut tail = Vec::new();
    let keep_tail = |bytes: &[u8]| {
        tail.extend(&bytes[bytes.len().saturating_sub(TAIL)..]);
        tail.drain(..tail.len().saturating_sub(TAIL));
    };
    match relay(&mut connection, job, link, keep_tail).await {
        Ok(Some(Err(failure))) if String::from_utf8_lossy(&tail).contains("Read-only file system") => Err(failure.hint(
            "the workspace and volumes are read-only: set `workspace: rw` or `workspace: {writable: [FOLDER]}` \
             under `docker`, or add `:rw` to a volume",
        )),
        Ok(Some(outcome)) => outcome,
        Ok(None) if link.signal().is_some() => Err(Failure::step("it was stopped")),
        Ok(None) => {
            let said = connection.stray_text();
            let colon = if said.is_empty() { "" } else { ": " };
            Err(Failure::system(format!("the container {} before the step ended{colon}{said}", container.fate().await)))
        }
        Err(error) => Err(Failure::system(format!("lost the connection to the container: {error}"))),
    }
}
