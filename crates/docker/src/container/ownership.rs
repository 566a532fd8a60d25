//! Keeps the caller the owner of all that containers write into the caller's folders, and makes a
//! step's user the owner of a new volume. Changing an owner takes root, so a container does it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use nix::unistd::geteuid;
use playbook_agent::AGENT_COMMAND;
use playbook_agent::actions::find_foreign_files;
use playbook_agent::backends::peer::{Peer, PeerLocation};
use playbook_agent::container::OWN_FOLDER;
use playbook_agent::container::startup::AgentStartup;
use playbook_protocol::{AgentRequest, ChownRequest, Failure, Job, Level, Mount, MountKind, Query};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::sync::blocking;

use super::host::DockerHost;
use super::ownership_record::OwnershipRecord;
use super::transfer::Owner;
use crate::api::{Capabilities, ContainerSpec, Engine, Image, Program, Resources};

/// The caller's folders that a container can write to as another user.
#[derive(Default)]
pub struct Ownership {
    /// The folders by their paths on the host, with what other users owned there at the start.
    before: ChownRequest,
    helper: Option<ChownHelper>,
    /// `None` also if the state folder cannot be written, of which the journal warns.
    record: Option<OwnershipRecord>,
}

/// The image and agent binary for a container that changes owners.
#[derive(Clone)]
pub struct ChownHelper {
    pub image: Image,
    pub agent_binary: Option<PathBuf>,
}

impl Ownership {
    /// Records who owns what in the writable `mounts`. Call this before their container starts.
    pub async fn watch(
        &mut self,
        mounts: &[Mount],
        helper: ChownHelper,
        engine: &Engine,
    ) -> Result<(), Failure> {
        let folders = callers_folders(mounts).map(|mount| PathBuf::from(&mount.source));
        let folders: Vec<_> =
            folders.filter(|folder| !self.before.folders.contains(folder)).collect();
        if folders.is_empty() {
            return Ok(());
        }
        let mut before = std::mem::take(&mut self.before);
        before.uid = geteuid().as_raw();
        self.before = blocking(move || {
            find_foreign_files(
                &ChownRequest {
                    uid: before.uid,
                    folders: folders.clone(),
                    ..ChownRequest::default()
                },
                |stray| {
                    before.foreign.push(stray.metadata.ino());
                    before.unlisted.extend(stray.is_unlisted.then(|| stray.metadata.ino()));
                },
            );
            before.foreign.sort_unstable();
            before.folders.extend(folders);
            before.listed_at =
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
            Ok(before)
        })
        .await?;
        self.helper = Some(helper);
        if let Ok(record) = OwnershipRecord::write(&self.before, engine)
            && let Some(earlier) = self.record.replace(record)
        {
            earlier.remove();
        }
        Ok(())
    }

    /// Returns the request for an agent that runs as root in a container with these `mounts`.
    pub fn chown_request(&self, mounts: &[Mount], host: &DockerHost) -> Option<ChownRequest> {
        let is_watched = |mount: &&Mount| {
            mount.writable
                && self.before.folders.iter().any(|folder| folder == Path::new(&mount.source))
        };
        let folders: Vec<_> =
            mounts.iter().filter(is_watched).map(|mount| mount.target.clone().into()).collect();
        let ids = &host.caller.ids;
        (!folders.is_empty()).then(|| ChownRequest {
            uid: ids.uid,
            gid: ids.gid(),
            folders,
            ..self.before.clone()
        })
    }

    /// Gives the caller the new files that still belong to another user. Call this once nothing
    /// runs in the containers.
    pub async fn restore(self, host: &DockerHost, link: &JobLink) {
        let Some(helper) = &self.helper else { return };
        if ChownHelper::has_work(&self.before).await
            && let Err(failure) = helper.hand_back(&self.before, host).await
        {
            let why = failure.message;
            link.log(
                Level::Warn,
                format!("Files that a container made still belong to its user: {why}"),
            );
        } else if let Some(record) = self.record {
            record.remove();
        }
    }
}

impl ChownHelper {
    /// Whether the folders of `before` may have new files of other users.
    pub(super) async fn has_work(before: &ChownRequest) -> bool {
        let before = before.clone();
        let has_strays = blocking(move || {
            let mut found = false;
            find_foreign_files(&before, |stray| {
                found |=
                    stray.is_new || stray.is_unlisted && stray.metadata.ctime() >= before.since();
            });
            Ok(found)
        });
        has_strays.await.unwrap_or(true)
    }

    /// Gives the caller the new files in the folders of `before`.
    pub(super) async fn hand_back(
        &self,
        before: &ChownRequest,
        host: &DockerHost,
    ) -> Result<(), Failure> {
        let mount = |folder: &PathBuf| Mount::bind(&folder.display().to_string(), "", true);
        let present = before.folders.iter().filter(|folder| folder.exists());
        let mounts = numbered(present.map(mount));
        let folders = mounts.iter().map(|mount| mount.target.clone().into()).collect();
        let ids = &host.caller.ids;
        let request = ChownRequest { uid: ids.uid, gid: ids.gid(), folders, ..before.clone() };
        self.run(request, mounts, host).await
    }

    /// Makes the given uid and gid the owner of everything in `volumes`.
    pub async fn chown(
        &self,
        volumes: Vec<Mount>,
        (uid, gid): Owner,
        host: &DockerHost,
    ) -> Result<(), Failure> {
        let mounts =
            numbered(volumes.into_iter().map(|volume| Mount { options: Vec::new(), ..volume }));
        let folders = mounts.iter().map(|mount| mount.target.clone().into()).collect();
        self.run(ChownRequest { uid, gid, folders, ..ChownRequest::default() }, mounts, host).await
    }

    async fn run(
        &self,
        request: ChownRequest,
        mounts: Vec<Mount>,
        host: &DockerHost,
    ) -> Result<(), Failure> {
        let mut job = Job::query(Query::Noop);
        job.process.change_owner = Some(request);
        self.run_job(job, mounts, host).await
    }

    /// Runs `job` as root in a container. No signal interrupts this, since it also cleans up after
    /// a signal.
    pub async fn run_job(
        &self,
        job: Job,
        mut mounts: Vec<Mount>,
        host: &DockerHost,
    ) -> Result<(), Failure> {
        let link = &JobLink::detached(&host.engine.run);
        let other = crate::container::binary::for_image(
            &self.image,
            self.agent_binary.as_deref(),
            &host.binary,
        )?;
        let binary = other.as_ref().unwrap_or(&host.binary);
        mounts.extend(crate::container::binary::mounts(binary, host, &self.image, link).await?);
        let words = [AGENT_COMMAND.into(), AgentStartup::default().to_word()?];
        let spec = ContainerSpec {
            program: Program::Agent {
                command: [&binary.command[..], &words].concat(),
                after_entrypoint: false,
            },
            env: vec!["LD_PRELOAD=".into(), "LD_AUDIT=".into()],
            user: Some("0:0".into()),
            capabilities: Capabilities::ToChangeOwners,
            working_dir: Some("/".into()),
            mounts,
            ..ContainerSpec::idle(&self.image)
        };
        let mut resources = Resources::new(&host.engine)?;
        let done = async {
            let container = resources.container(spec, link).await?;
            let mut connection = Connection::new(container.start(true).await?);
            let lost = || Failure::system("the container that works on them has ended");
            connection.wait_for_greeting(link).await?.then_some(()).ok_or_else(lost)?;
            let peer = Peer::new(connection, PeerLocation::Container, link.run());
            peer.request(|id| AgentRequest::Start(id, Box::new(job)), link)
                .await
                .ok_or_else(lost)?
                .map(drop)
        };
        let done = done.await;
        resources.remove(link).await;
        done
    }
}

/// Returns the writable binds whose source the caller owns. Root needs no change of owner, and a
/// folder of another user keeps that user's rules.
fn callers_folders(mounts: &[Mount]) -> impl Iterator<Item = &Mount> {
    mounts.iter().filter(|mount| {
        mount.writable
            && mount.kind == MountKind::Bind
            && !geteuid().is_root()
            && std::fs::metadata(&mount.source)
                .is_ok_and(|source| source.uid() == geteuid().as_raw())
    })
}

/// Gives each mount a target of its own in the helper's container.
fn numbered(mounts: impl Iterator<Item = Mount>) -> Vec<Mount> {
    let place = |(index, mount)| Mount { target: format!("{OWN_FOLDER}-{index}"), ..mount };
    mounts.enumerate().map(place).collect()
}
