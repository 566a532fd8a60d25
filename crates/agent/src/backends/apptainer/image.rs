//! Finds the image of a container, and its id: the digest of its manifest or of its file.

use std::collections::HashMap;
use std::io;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use playbook_format::paths::locate;
use playbook_protocol::{Cause, Container, Digest, Failure, ImageFile, Mount, MountReview};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::Walk;
use playbook_system::folders::utf8;
use playbook_system::sync::{blocking, lock};

use super::image_config::ImageConfig;
use super::program::Program;
use super::pull::Found;
use super::store::ImageStore;
use super::{convert, pull};
use crate::actions::digest_of_file;

/// A SIF file has these bytes after its first line of 32 bytes.
const SIF_MAGIC: &[u8] = b"SIF_MAGIC";

/// An image that Apptainer can run as it is.
pub struct Image {
    pub id: Digest,
    /// A SIF file or a sandbox folder.
    pub path: PathBuf,
    /// `None` for an image that was made for Apptainer, which has scripts instead.
    pub config: Option<ImageConfig>,
}

/// Where an image comes from.
pub enum Source {
    /// The image `scratch`.
    Empty,
    Registry,
    Sandbox(PathBuf),
    Sif(PathBuf),
    Archive(PathBuf),
}

/// The latest lookup of one image, with the time of its start.
type Lookup = Arc<tokio::sync::Mutex<Option<(Instant, Found)>>>;

/// Looks up images for all tasks of an agent.
#[derive(Default)]
pub struct Images(std::sync::Mutex<HashMap<String, Lookup>>);

/// The text that stands for an image in the records of a run.
pub fn label(id: Digest) -> String {
    format!("apptainer:{id}")
}

impl Images {
    /// Returns the id that a job would run with now. Nothing is downloaded or converted.
    pub async fn identify(&self, container: &Container, link: &JobLink) -> Result<Digest, Failure> {
        let source = Source::of(container, link).await?;
        Ok(self.find(container, &source, link).await?.id)
    }

    /// Downloads the image for a cluster's nodes, and converts it too if this machine has the program.
    pub async fn prepare(&self, container: &Container, link: &JobLink) -> Result<Digest, Failure> {
        match Program::find(link.run()) {
            Some(program) => Ok(self.runnable(container, &program, link).await?.id),
            None => Ok(self.fetch(container, link).await?.1),
        }
    }

    pub async fn runnable(
        &self,
        container: &Container,
        program: &Program,
        link: &JobLink,
    ) -> Result<Image, Failure> {
        let (source, id) = self.fetch(container, link).await?;
        let entry = ImageStore::of(link.run())?.entry(id);
        let path = convert::ensure(&container.image, &source, &entry, program, link).await?;
        let config = match source {
            Source::Registry | Source::Archive(_) => {
                Some(ImageConfig::parse(&fs_err::read(entry.config())?)?)
            }
            Source::Empty => Some(ImageConfig::parse(b"{}")?),
            Source::Sandbox(_) | Source::Sif(_) => None,
        };
        Ok(Image { id, path, config })
    }

    /// Makes the image available without a network, and returns its source and id.
    async fn fetch(
        &self,
        container: &Container,
        link: &JobLink,
    ) -> Result<(Source, Digest), Failure> {
        let source = Source::of(container, link).await?;
        let store = ImageStore::of(link.run())?;
        // A file may have been replaced while the job was in the queue. A sandbox is dear to check.
        if let (Some(id), Source::Registry | Source::Sandbox(_)) =
            (container.prepared_image, &source)
        {
            return Ok((source, id));
        }
        let found = self.find(container, &source, link).await?;
        found.download(container, &store, link).await?;
        Ok((source, found.id))
    }

    /// Tasks that ask at once share one lookup. A task takes no lookup that began before it asked,
    /// since an earlier step may have changed the image.
    async fn find(
        &self,
        container: &Container,
        source: &Source,
        link: &JobLink,
    ) -> Result<Found, Failure> {
        let asked = Instant::now();
        let key = match source {
            Source::Empty => return Ok(Found::here(Digest::of(b"scratch"))),
            Source::Registry => {
                let Container { image, pin, pull, platform, .. } = container;
                format!("{:?}", (image, pin, pull, platform))
            }
            Source::Sandbox(path) | Source::Sif(path) | Source::Archive(path) => {
                path.display().to_string()
            }
        };
        let lookup = Arc::clone(lock(&self.0).entry(key).or_default());
        let mut latest = lookup.lock().await;
        if let Some((_, found)) = latest.as_ref().filter(|(began, _)| *began >= asked) {
            return Ok(found.clone());
        }
        let began = Instant::now();
        let store = ImageStore::of(link.run())?;
        let found =
            match source {
                Source::Sandbox(path) | Source::Sif(path) | Source::Archive(path) => {
                    let path = path.clone();
                    let id = blocking(move || {
                        if path.is_dir() { sandbox_id(path) } else { file_id(&path, &store) }
                    });
                    Found::here(id.await?)
                }
                Source::Empty | Source::Registry => pull::find(container, &store, link).await?,
            };
        Ok(latest.insert((began, found)).1.clone())
    }
}

impl Source {
    /// A path is reviewed like a mount, since the step can read all that it holds.
    async fn of(container: &Container, link: &JobLink) -> Result<Self, Failure> {
        let Some(file) = ImageFile::parse(&container.image) else {
            return Ok(if container.image == "scratch" { Self::Empty } else { Self::Registry });
        };
        let asked = Mount::bind(utf8(&locate(&container.folder, file.path()))?, "/", false);
        let review = MountReview {
            image: container.image.clone(),
            mounts: vec![asked],
            ..MountReview::default()
        };
        let path =
            PathBuf::from(link.review(review).await?.pop().ok_or_else(super::own_bug)?.source);
        let metadata = path.metadata().map_err(|error| {
            Failure::invalid(format!("cannot read the image {}: {error}", path.display()))
                .hint("a path is looked up on the machine that starts or queues the container")
                .cause(Cause::NoImage)
        })?;
        let invalid = |what: &str| Failure::invalid(format!("{} is not {what}", path.display()));
        match file {
            ImageFile::Archive(_) if metadata.is_file() => Ok(Self::Archive(path)),
            ImageFile::Archive(_) => Err(invalid("a file")),
            ImageFile::Native(_) if is_sandbox(&path) => Ok(Self::Sandbox(path)),
            // `apptainer build` would take any other file for a recipe, and run it on the host.
            ImageFile::Native(_) if metadata.is_file() && is_sif(&path)? => Ok(Self::Sif(path)),
            ImageFile::Native(_) => Err(invalid("a SIF file or a sandbox folder")
                .hint("for a file of `docker save`, write `docker-archive:FILE`")),
        }
    }
}

fn is_sandbox(path: &Path) -> bool {
    [".singularity.d", "bin", "usr"].iter().any(|name| path.join(name).symlink_metadata().is_ok())
}

fn is_sif(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    fs_err::File::open(path)?.take(64).read_to_end(&mut start)?;
    Ok(start.get(32..).is_some_and(|rest| rest.starts_with(SIF_MAGIC)))
}

/// The digest of a file, which is computed only once for each version of the file.
fn file_id(path: &Path, store: &ImageStore) -> io::Result<Digest> {
    let file = fs_err::metadata(path)?;
    let version = format!(
        "file {} {} {}.{} {}",
        file.ino(),
        file.size(),
        file.ctime(),
        file.ctime_nsec(),
        path.display()
    );
    if let Some(id) = store.recall(&version) {
        return Ok(id);
    }
    let id = digest_of_file(path)?;
    // If the cache cannot be written, the next step reads the file again.
    let _ = store.record(&version, id);
    Ok(id)
}

/// A digest of the names, modes, sizes and times of all that a sandbox holds.
fn sandbox_id(root: PathBuf) -> io::Result<Digest> {
    let mut lines = Vec::new();
    for found in Walk::new(root, PathBuf::new()).flatten() {
        let file = &found.metadata;
        let contents = if file.is_symlink() {
            fs_err::read_link(&found.path)?.display().to_string()
        } else if file.is_file() {
            format!("{} {}.{}", file.size(), file.mtime(), file.mtime_nsec())
        } else {
            String::new()
        };
        lines.push(format!("{}\0{:o} {contents}\0", found.name.display(), file.mode()));
    }
    lines.sort();
    Ok(Digest::of(lines.concat().as_bytes()))
}
