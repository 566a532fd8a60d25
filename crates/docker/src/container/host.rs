//! An engine, with all that the containers on it have in common.

use std::collections::HashMap;
use std::env;

use playbook_agent::backends::binary::Binary;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;
use tokio::sync::Mutex;

use super::environment_volumes::VolumesInUse;
use super::identity::Caller;
use crate::api::{Engine, Resources};

/// An engine, with the settings and uploads that all of a run's containers on it share.
pub struct DockerHost {
    pub engine: Engine,
    pub binary: Binary,
    pub caller: Caller,
    /// Whether the engine sees this machine's files.
    pub shares_files: bool,
    /// The volume that each agent binary has been uploaded to, if the engine does not see the
    /// host's files. The volumes last until the run ends.
    pub shipped: Mutex<Option<(Resources, HashMap<String, String>)>>,
    pub environment_volumes: VolumesInUse,
}

impl DockerHost {
    pub async fn on(engine: Engine, link: &JobLink) -> Result<Self, Failure> {
        let binary = Binary::own(link.run())?;
        let base = env::current_dir()?;
        let needed = [base.as_path(), binary.program()];
        let (shares_files, caller) =
            tokio::join!(engine.shares_files(&needed, link), Caller::current(&engine));
        let shares_files = shares_files?;
        if !shares_files {
            link.log(
                Level::Info,
                format!(
                    "The engine at {} does not see this machine's files, so they are uploaded",
                    engine.address
                ),
            );
        }
        Ok(Self {
            engine,
            binary,
            caller: caller?,
            shares_files,
            shipped: Mutex::default(),
            environment_volumes: VolumesInUse::default(),
        })
    }

    /// Whether the containers use this machine's cores, memory and GPUs.
    pub fn is_on_this_machine(&self) -> bool {
        self.shares_files || self.engine.address.starts_with("unix://")
    }

    pub async fn finish(&self, link: &JobLink) {
        if let Some((resources, _)) = self.shipped.lock().await.take() {
            resources.remove(link).await;
        }
    }
}
