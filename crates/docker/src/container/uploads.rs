//! Stands in for bind mounts on an engine that does not see this machine's files. A folder goes
//! into a volume, and what a step changed there comes back.

use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use playbook_protocol::{Failure, Job, Level, Mount, MountKind, Query};
use playbook_system::channel::JobLink;

use super::host::DockerHost;
use super::ownership::ChownHelper;
use super::transfer::{Manifest, Snapshot};
use crate::api::{ContainerHandle, ContainerSpec, Image, Resources, add_file};

#[derive(Default)]
pub struct Uploads {
    sent: Vec<Upload>,
    /// Single files, which no volume can stand in for. Each is uploaded into the next container
    /// itself.
    files: Vec<Mount>,
    /// The volumes that have been filled since `take_new_volumes`, each as a writable mount.
    new_volumes: Vec<Mount>,
    /// The files of secrets.
    pub withheld: Vec<PathBuf>,
}

struct Upload {
    source: PathBuf,
    writable: bool,
    /// A container in which the upload is writable, at the path `inside`.
    via: ContainerHandle,
    inside: String,
    /// The writable mount at `inside`. A single file has none.
    volume: Option<Mount>,
    manifest: Manifest,
    snapshot: Snapshot,
}

impl Uploads {
    /// Uploads the sources of `binds`, and returns the mounts that take their place.
    pub async fn stage(
        &mut self,
        binds: Vec<Mount>,
        withholds_secrets: impl Fn(&Mount) -> bool,
        image: &Image,
        resources: &mut Resources,
        link: &JobLink,
    ) -> Result<Vec<Mount>, Failure> {
        let (folders, files): (Vec<_>, Vec<_>) =
            binds.into_iter().partition(|mount| PathBuf::from(&mount.source).is_dir());
        self.files.extend(files);
        let mut mounts = Vec::new();
        let mut helper = ContainerSpec::idle(image);
        for (index, bind) in folders.iter().enumerate() {
            let volume = Mount {
                kind: MountKind::Volume,
                source: resources.volume().await?,
                options: vec!["nocopy".into()],
                ..bind.clone()
            };
            helper.mounts.push(Mount {
                target: format!("/.playbook-{index}"),
                writable: true,
                ..volume.clone()
            });
            mounts.push(volume);
        }
        if !folders.is_empty() {
            // The engine would refuse to write through the step's own, read-only mount.
            let volumes = helper.mounts.clone();
            self.new_volumes.extend_from_slice(&helper.mounts);
            let via = resources.container(helper, link).await?;
            for (bind, volume) in folders.into_iter().zip(volumes) {
                let withheld =
                    if withholds_secrets(&bind) { self.withheld.clone() } else { Vec::new() };
                self.add(bind, via.clone(), Some(volume), withheld, link).await?;
            }
        }
        Ok(mounts)
    }

    /// Returns the mount of a folder's private copy, which is uploaded once and never downloaded.
    pub async fn copy(
        bind: Mount,
        snapshot: Snapshot,
        image: &Image,
        resources: &mut Resources,
        link: &JobLink,
    ) -> Result<Mount, Failure> {
        let source = bind.source.as_str().into();
        let volume = Mount {
            kind: MountKind::Volume,
            source: resources.volume().await?,
            writable: true,
            options: vec!["nocopy".into()],
            ..bind
        };
        let inside = String::from("/.playbook-copy");
        let helper = ContainerSpec {
            mounts: vec![Mount { target: inside.clone(), ..volume.clone() }],
            ..ContainerSpec::idle(image)
        };
        let via = resources.container(helper, link).await?;
        let mut upload = Upload {
            source,
            writable: false,
            via,
            inside,
            volume: None,
            manifest: Manifest::default(),
            snapshot,
        };
        link.unless_signalled(upload.send(link)).await.map(|()| volume)
    }

    pub fn take_new_volumes(&mut self) -> Vec<Mount> {
        std::mem::take(&mut self.new_volumes)
    }

    pub fn file_targets(&self) -> impl Iterator<Item = PathBuf> {
        self.files.iter().map(|file| file.target.as_str().into())
    }

    /// Uploads the pending single files and the `generated` files into `container`.
    pub async fn place_files(
        &mut self,
        container: &ContainerHandle,
        generated: Vec<(String, Vec<u8>)>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        for file in std::mem::take(&mut self.files) {
            self.add(file, container.clone(), None, Vec::new(), link).await?;
        }
        if !generated.is_empty() {
            container
                .upload(move |archive| {
                    generated
                        .iter()
                        .try_for_each(|(target, bytes)| add_file(archive, target, 0o644, bytes))
                })
                .await?;
        }
        Ok(())
    }

    async fn add(
        &mut self,
        bind: Mount,
        via: ContainerHandle,
        volume: Option<Mount>,
        withheld: Vec<PathBuf>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let mut upload = Upload {
            source: bind.source.into(),
            writable: bind.writable,
            via,
            inside: volume.as_ref().map_or(bind.target, |volume| volume.target.clone()),
            volume,
            manifest: Manifest::default(),
            snapshot: Snapshot { withheld, ..Snapshot::default() },
        };
        link.unless_signalled(upload.send(link)).await?;
        self.sent.push(upload);
        Ok(())
    }

    /// Removes from the engine what has been deleted on the host since the last transfer. The
    /// engine's API cannot remove a file, so `helper` does.
    pub async fn repeat_deletions(
        &mut self,
        helper: &ChownHelper,
        host: &DockerHost,
    ) -> Result<(), Failure> {
        for Upload { source, inside, volume, manifest, .. } in &mut self.sent {
            let Some(volume) = volume else { continue };
            let names = manifest.take_deleted(source);
            if !names.is_empty() {
                let paths = names.iter().map(|name| Path::new(inside).join(name)).collect();
                let job = Job::query(Query::RemoveEntries { paths });
                Box::pin(helper.run_job(job, vec![volume.clone()], host)).await?;
            }
        }
        Ok(())
    }

    /// Uploads what has changed on the host since the last transfer.
    pub async fn send(&mut self, link: &JobLink) -> Result<(), Failure> {
        for upload in &mut self.sent {
            upload.send(link).await?;
        }
        Ok(())
    }

    /// Downloads what the container has changed in the writable uploads.
    pub async fn download_changes(&mut self, link: &JobLink) -> Result<(), Failure> {
        let writable: Vec<_> = self.sent.iter_mut().filter(|upload| upload.writable).collect();
        for upload in writable {
            let source = upload.source.clone();
            let mut manifest = std::mem::take(&mut upload.manifest);
            let run = link.run().clone();
            let unpack = move |archive| {
                manifest.unpack(archive, &source, &run).map(|changed| (manifest, changed))
            };
            let fetched =
                upload.via.download(&upload.inside, unpack).await.map_err(|mut failure| {
                    failure.message = format!(
                        "cannot bring back {}: {}",
                        upload.source.display(),
                        failure.message
                    );
                    failure
                })?;
            let (manifest, changed) = fetched.unwrap_or_default();
            link.log(
                Level::Debug,
                format!("Brought back {changed} changes to {}", upload.source.display()),
            );
            upload.manifest = manifest;
        }
        Ok(())
    }
}

impl Upload {
    async fn send(&mut self, link: &JobLink) -> Result<(), Failure> {
        let source = self.source.clone();
        let inside = self.inside.clone();
        let mut manifest = self.manifest.clone();
        let snapshot = self.snapshot.clone();
        let pack = move |archive: &mut _, name: &str| {
            manifest.pack(archive, &source, name, &snapshot).map(|sent| (manifest, sent))
        };
        let sent = if self.source.is_dir() {
            self.via.upload_to_volume(&inside, pack).await
        } else {
            self.via.upload(move |archive| pack(archive, &inside)).await
        };
        let (manifest, sent) = sent.map_err(|mut failure| {
            failure.message =
                format!("cannot upload {}: {}", self.source.display(), failure.message);
            failure.hint("`workspace: none` leaves the working directory out")
        })?;
        if let Some(path) = sent.unreadable.first() {
            let failure =
                Failure::system(format!("cannot upload {}, which cannot be read", path.display()));
            return Err(failure.hint("make it readable, or list it under `workspace.ignore`"));
        }
        if sent.bytes > 0 {
            link.log(
                Level::Info,
                format!("Uploaded {} ({})", self.source.display(), HumanBytes(sent.bytes)),
            );
        }
        self.manifest = manifest;
        Ok(())
    }
}
