//! Notes in the state folder whose files a container may create, so that a later run can hand those
//! files to the caller if this run is killed.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use playbook_protocol::{ChownRequest, Failure, Pull};
use playbook_system::channel::JobLink;
use playbook_system::{draft, folders, random};
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use super::host::DockerHost;
use super::ownership::ChownHelper;
use crate::api::{Engine, OwnerStatus, owner_label, status_of_label};

/// How often a run touches its records, whose times then show how long their containers have lived.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The contents of a record. The last four fields are those of a `ChownRequest`.
#[derive(Serialize, Deserialize)]
struct Stored {
    /// The value of the owner label of the run's containers.
    owner: String,
    engine: String,
    folders: Vec<PathBuf>,
    listed_at: u128,
    foreign: Vec<u64>,
    unlisted: Vec<u64>,
}

/// A record of this run. Dropping the value leaves the record for a later run.
pub struct OwnershipRecord {
    path: PathBuf,
    heartbeat: JoinHandle<()>,
}

/// The folders in which the containers of dead runs may have left files of other users.
pub struct AbandonedFolders(Vec<(PathBuf, ChownRequest)>);

impl OwnershipRecord {
    pub fn write(before: &ChownRequest, engine: &Engine) -> io::Result<Self> {
        let folder = folders::ownership(&engine.run).ok_or(io::ErrorKind::NotFound)?;
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let ChownRequest { folders, listed_at, foreign, unlisted, .. } = before.clone();
        let owner = owner_label(&engine.run)?;
        let engine = engine.address.to_string();
        let stored = Stored { owner, engine, folders, listed_at, foreign, unlisted };
        let mut draft = draft::new_in(&folder)?;
        draft.write_all(&serde_json::to_vec(&stored)?)?;
        let path = folder.join(format!("{}{:016x}", folders::ownership_prefix(), random::number()));
        let file = draft.persist(&path)?;
        let heartbeat = tokio::spawn(async move {
            loop {
                tokio::time::sleep(HEARTBEAT).await;
                let _ = file.set_modified(SystemTime::now());
            }
        });
        Ok(Self { path, heartbeat })
    }

    pub fn remove(self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Drop for OwnershipRecord {
    fn drop(&mut self) {
        self.heartbeat.abort();
    }
}

impl AbandonedFolders {
    /// Reads the records that dead runs have left for `engine`. Call this before those runs'
    /// containers are removed, since the containers tell until when they could write.
    pub async fn find(engine: &Engine, in_all_folders: bool) -> Self {
        let mut found = Vec::new();
        for path in folders::ownership_records(&engine.run, in_all_folders) {
            if let Some(request) = read_abandoned(&path, engine).await {
                found.push((path, request));
            }
        }
        Self(found)
    }

    /// Gives the caller the files, and returns the folders that had any. Call this once the dead
    /// runs' containers are removed. After a failure, the remaining records stay for the next try.
    pub async fn hand_back(self, engine: &Engine) -> Result<Vec<String>, Failure> {
        let link = &JobLink::detached(&engine.run);
        let mut handed = Vec::new();
        for (path, request) in self.0 {
            if ChownHelper::has_work(&request).await {
                let host = Box::pin(DockerHost::on(engine.clone(), link)).await?;
                // The image of the dead run may be gone, and the agent needs nothing from it.
                let image = engine.image("scratch", Pull::Missing, None, link).await?;
                let helper = ChownHelper { image, agent_binary: None };
                let done = Box::pin(helper.hand_back(&request, &host)).await;
                host.finish(link).await;
                done?;
                handed.extend(request.folders.iter().map(|folder| folder.display().to_string()));
            }
            let _ = fs::remove_file(path);
        }
        handed.sort();
        handed.dedup();
        Ok(handed)
    }
}

async fn read_abandoned(path: &Path, engine: &Engine) -> Option<ChownRequest> {
    let file = File::open(path).ok()?;
    let Ok(stored) = serde_json::from_reader::<_, Stored>(io::BufReader::new(&file)) else {
        // Only a crash of the machine leaves a record half written.
        let _ = fs::remove_file(path);
        return None;
    };
    let Stored { owner, engine: address, folders, listed_at, foreign, unlisted } = stored;
    if address != engine.address.to_string()
        || !matches!(status_of_label(&owner), OwnerStatus::Ended)
    {
        return None;
    }
    let touched = file.metadata().and_then(|file| file.modified()).ok()?;
    let last_active =
        engine.last_activity(&owner).await.ok()?.map_or(touched, |it| it.max(touched));
    // This run may be killed too, after it has removed the containers.
    let _ = file.set_modified(last_active);
    Some(ChownRequest {
        uid: nix::unistd::geteuid().as_raw(),
        folders,
        listed_at,
        foreign,
        unlisted,
        ended_at: Some(last_active + 2 * HEARTBEAT),
        ..ChownRequest::default()
    })
}
