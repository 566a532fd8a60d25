//! Serializes the deploys of one service, from whichever machines they come. The lock is a
//! container that never runs, since an engine gives each name to only one container.

use std::time::{Duration, Instant, SystemTime};

use playbook_protocol::{Cause, Failure, Level, Pull};
use playbook_system::channel::JobLink;

use crate::api::{
    ContainerHandle, ContainerSpec, Engine, OwnerStatus, Resources, add_file, owner_status,
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The file in the lock's container that the holder rewrites on each heartbeat. Other versions of
/// playbook read the same path.
const HEARTBEAT_FILE: &str = "/pulse";
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// A holder on another machine counts as dead after this long without a heartbeat.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_mins(1);

/// The exclusive right to deploy one service on one engine.
pub struct DeployLock {
    resources: Resources,
    heartbeat: tokio::task::AbortHandle,
}

impl DeployLock {
    pub async fn take(engine: &Engine, service: &str, link: &JobLink) -> Result<Self, Failure> {
        let name = format!("{service}.playbook-lock");
        let mut resources = Resources::new(engine)?;
        let image = engine.image("scratch", Pull::Missing, None, link).await?;
        let mut has_logged = false;
        let lock = loop {
            match resources
                .container(
                    ContainerSpec { name: Some(name.clone()), ..ContainerSpec::idle(&image) },
                    link,
                )
                .await
            {
                Err(Failure { cause: Some(Cause::NameTaken), .. }) => {}
                created => break created?,
            }
            link.unless_signalled(async {
                tokio::time::sleep(POLL_INTERVAL).await;
                wait_for_holder(engine, &name, &mut has_logged, link).await
            })
            .await?;
        };
        Ok(Self { resources, heartbeat: tokio::spawn(send_heartbeats(lock)).abort_handle() })
    }

    pub async fn release(self, link: &JobLink) {
        self.heartbeat.abort();
        self.resources.remove(link).await;
    }
}

async fn send_heartbeats(lock: ContainerHandle) {
    loop {
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        let now = format!("{:?}", SystemTime::now());
        let _ = lock
            .upload(move |archive| add_file(archive, HEARTBEAT_FILE, 0o644, now.as_bytes()))
            .await;
    }
}

/// Waits until the lock `name` is released, and removes the lock if its holder is dead.
async fn wait_for_holder(
    engine: &Engine,
    name: &str,
    has_logged: &mut bool,
    link: &JobLink,
) -> Result<(), Failure> {
    let mut last_seen = None;
    let mut last_change = Instant::now();
    while let Some(lock) = engine.container_named(name).await? {
        let owner = owner_status(&lock.labels);
        let heartbeat = if let OwnerStatus::Unknown = owner {
            lock.container.read_file(HEARTBEAT_FILE).await.ok().flatten()
        } else {
            None
        };
        let seen = Some((lock.container.id.clone(), heartbeat));
        if seen != last_seen || matches!(owner, OwnerStatus::Running) {
            last_seen = seen;
            last_change = Instant::now();
        }
        if matches!(owner, OwnerStatus::Ended) || last_change.elapsed() > HEARTBEAT_TIMEOUT {
            // Removing by id spares a new lock that another waiter may have taken meanwhile.
            let _ = lock.container.discard(true).await;
            break;
        }
        if !std::mem::replace(has_logged, true) {
            link.log(Level::Info, "Waiting for another deploy of this service");
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
