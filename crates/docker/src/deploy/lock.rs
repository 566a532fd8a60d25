//! Lets the deploys of one service take turns, from whichever machines they come. The lock is a
//! container that never runs, since an engine gives each name only once.

use std::time::{Duration, Instant, SystemTime};

use playbook_protocol::{Cause, Failure, Level, Pull};
use playbook_system::channel::JobLink;

use crate::api::{Created, Engine, Fate, Resources, Spec, add_file, fate_of};

const POLL: Duration = Duration::from_millis(200);

/// Its holder writes this file so often. One on another machine that has long not done so is gone.
const PULSE_FILE: &str = "/pulse";
const PULSE: Duration = Duration::from_secs(5);
const LIFELESS: Duration = Duration::from_mins(1);

pub struct DeployLock {
    resources: Resources,
    pulse: tokio::task::AbortHandle,
}

impl DeployLock {
    pub async fn take(engine: &Engine, service: &str, link: &JobLink) -> Result<Self, Failure> {
        let (name, mut resources) = (format!("{service}.playbook-lock"), Resources::new(engine)?);
        let image = engine.image("scratch", Pull::Missing, None, link).await?;
        let mut has_told = false;
        let lock = loop {
            match resources
                .container(Spec { name: Some(name.clone()), ..Spec::idle(&image) }, link)
                .await
            {
                Err(Failure { cause: Some(Cause::NameTaken), .. }) => {}
                created => break created?,
            }
            link.unless_signalled(async {
                tokio::time::sleep(POLL).await;
                wait_for_holder(engine, &name, &mut has_told, link).await
            })
            .await?;
        };
        Ok(Self { resources, pulse: tokio::spawn(beat(lock)).abort_handle() })
    }

    pub async fn end(self, link: &JobLink) {
        self.pulse.abort();
        self.resources.remove(link).await;
    }
}

async fn beat(lock: Created) {
    loop {
        tokio::time::sleep(PULSE).await;
        let now = format!("{:?}", SystemTime::now());
        let _ =
            lock.upload(move |archive| add_file(archive, PULSE_FILE, 0o644, now.as_bytes())).await;
    }
}

async fn wait_for_holder(
    engine: &Engine,
    name: &str,
    has_told: &mut bool,
    link: &JobLink,
) -> Result<(), Failure> {
    let (mut last, mut since) = (None, Instant::now());
    while let Some(lock) = engine.container_named(name).await? {
        let fate = fate_of(&lock.labels);
        let pulse = if let Fate::Unknown = fate {
            lock.container.read_file(PULSE_FILE).await.ok().flatten()
        } else {
            None
        };
        let now = Some((lock.container.id.clone(), pulse));
        if now != last || matches!(fate, Fate::Running) {
            (last, since) = (now, Instant::now());
        }
        if matches!(fate, Fate::Over) || since.elapsed() > LIFELESS {
            // By its id, so that it is not the lock of whoever was quicker.
            let _ = lock.container.discard(true).await;
            break;
        }
        if !std::mem::replace(has_told, true) {
            link.log(Level::Info, "Waiting for another deploy of this service");
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}
