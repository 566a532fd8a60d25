//! Loads an image into an engine: from a file, from another engine, or from layers and a
//! configuration.

use std::io;
use std::io::Read;
use std::path::Path;

use bollard::query_parameters::{CreateImageOptions, ImportImageOptions};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::{Stream, TryStreamExt};
use playbook_protocol::{Digest, Failure};
use playbook_system::sync::blocking;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};
use tokio_util::io::ReaderStream;

use super::Engine;
use super::engine::cannot;
use super::files::{Archive, CHUNK, PackingThread};
use super::spool::{Region, TarEntry, unnamed_file};

/// The length of the two empty blocks that end a tar archive.
const TAR_END_LENGTH: u64 = 1024;

/// A layer that is made of some entries of another archive.
#[derive(Clone)]
pub struct Layer(Vec<Region>);

impl Layer {
    pub fn of(entries: impl Iterator<Item = TarEntry>) -> Self {
        Self(entries.map(|entry| entry.whole).collect())
    }

    /// Compresses the layer with gzip. The containerd store pushes a layer as it was loaded, so a
    /// layer must reach that store compressed.
    fn zipped(&self) -> io::Result<Region> {
        let mut encoder =
            GzEncoder::new(io::BufWriter::new(unnamed_file()?), Compression::default());
        io::copy(&mut self.reader(), &mut encoder)?;
        Region::of(encoder.finish()?.into_inner()?)
    }

    pub fn reader(&self) -> impl Read + use<> {
        ChainedRegions(self.0.iter().rev().cloned().collect())
            .chain(io::repeat(0).take(TAR_END_LENGTH))
    }

    /// Returns the digest of the uncompressed layer.
    pub fn diff_id(&self) -> io::Result<String> {
        let mut hasher = Sha256::new();
        io::copy(&mut self.reader(), &mut hasher)?;
        Ok(format!("sha256:{}", Digest(hasher.finalize().into())))
    }
}

/// Reads regions one after another, from the end of the list to its start.
struct ChainedRegions(Vec<Region>);

impl Read for ChainedRegions {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(region) = self.0.last_mut() {
            match region.read(buffer)? {
                0 if !buffer.is_empty() => drop(self.0.pop()),
                length => return Ok(length),
            }
        }
        Ok(0)
    }
}

impl Engine {
    /// Loads the image that has `config`, and `top` over `base_layers`, and returns its id. A base
    /// layer may be `None` only if a classic store already has it.
    pub(super) async fn assemble(
        &self,
        config: &Value,
        base_layers: Vec<Option<Region>>,
        top: Layer,
    ) -> Result<String, Failure> {
        let has_containerd = self.has_containerd_store().await?;
        let plain = top.clone();
        let zipped =
            if has_containerd { Some(blocking(move || plain.zipped()).await?) } else { None };
        // Docker's classic store does not read the layers that it has, so the first request omits
        // them. Other stores need every layer.
        let mut last = Err(Failure::system("there is nothing to load"));
        let needs_all = base_layers.is_empty() || has_containerd || self.podman.is_some();
        let requests: &[bool] = if needs_all { &[true] } else { &[false, true] };
        for &sends_all in requests {
            let base_layers =
                base_layers.iter().map(|layer| layer.clone().filter(|_| sends_all)).collect();
            let config = config.to_string();
            let top = top.clone();
            let zipped = zipped.clone();
            let (packing, archive) = PackingThread::start(move |archive| {
                pack(archive, &config, base_layers, &top, zipped)
            });
            let mut id = String::new();
            last = packing
                .finish(self.load(archive).await.map(|loaded| id = loaded))
                .await
                .map(|()| id);
            if last.is_ok() {
                break;
            }
        }
        last
    }

    /// Imports a file of `docker save`, or an archive of a root file system, and returns the
    /// image's id.
    pub async fn import(&self, path: &Path, platform: Option<&str>) -> Result<String, Failure> {
        let open = || io::Result::Ok(fs_err::File::open(path)?.into_parts().0);
        let read = || {
            io::Result::Ok(ReaderStream::with_capacity(tokio::fs::File::from_std(open()?), CHUNK))
        };
        let file = open()?;
        let is_saved = blocking(move || is_saved_image(Region::of(file)?)).await?;
        if is_saved != Some(false) {
            let loaded = self.load(read()?).await;
            if loaded.is_ok() || is_saved.is_some() {
                return loaded;
            }
        }
        let archive = read()?;
        let options = CreateImageOptions {
            from_src: Some("-".into()),
            platform: platform.unwrap_or_default().into(),
            ..Default::default()
        };
        let docker = self.with_long_timeout();
        let replies =
            docker.create_image(Some(options), Some(bollard::body_try_stream(archive)), None);
        let replies: Vec<_> =
            replies.try_collect().await.map_err(cannot(&format!("import {}", path.display())))?;
        self.id_of(replies.into_iter().rev().find_map(|reply| reply.status)).await
    }

    pub async fn copy_image(&self, id: &str, from: &Self) -> Result<String, Failure> {
        let (sender, mut chunks) = tokio::sync::mpsc::channel(4);
        let archive = futures_util::stream::poll_fn(move |context| {
            chunks.poll_recv(context).map(|chunk| chunk.map(Ok))
        });
        let source = from.with_long_timeout();
        let (saved, loaded) = tokio::join!(
            super::files::forward_chunks(source.export_image(id), sender),
            self.load(archive)
        );
        saved.map_err(cannot("hand out the image"))?;
        loaded
    }

    async fn load(
        &self,
        archive: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<String, Failure> {
        let docker = self.with_long_timeout();
        let options = ImportImageOptions { quiet: true, platform: None };
        let replies = docker.import_image(options, bollard::body_try_stream(archive), None);
        let replies: Vec<_> = replies.try_collect().await.map_err(cannot("load the image"))?;
        let loaded = |line: String| {
            Some(line.strip_prefix("Loaded image")?.split_once(": ")?.1.split(',').next()?.into())
        };
        self.id_of(replies.into_iter().rev().find_map(|reply| loaded(reply.stream?))).await
    }

    async fn id_of(&self, reported: Option<String>) -> Result<String, Failure> {
        let reported = reported
            .ok_or_else(|| Failure::system("the engine does not say which image it has stored"))?;
        Ok(self.require_image(reported.trim()).await?.id)
    }
}

/// Whether `archive` comes from `docker save`. Returns `None` if the archive cannot be read here,
/// since the engine knows more kinds of compression.
fn is_saved_image(archive: Region) -> io::Result<Option<bool>> {
    let Ok(entries) = archive.unzipped()?.entries() else { return Ok(None) };
    let json = |name: &str| {
        let entry = entries.iter().find(|entry| entry.path == Path::new(name));
        entry
            .and_then(|entry| serde_json::from_reader(entry.data.clone()).ok())
            .unwrap_or(Value::Null)
    };
    Ok(Some(
        json("/manifest.json")[0]["Layers"].is_array()
            || json("/oci-layout")["imageLayoutVersion"].is_string(),
    ))
}

fn pack(
    archive: &mut Archive,
    config: &str,
    base_layers: Vec<Option<Region>>,
    top: &Layer,
    zipped: Option<Region>,
) -> io::Result<()> {
    let mut add = |name: &str, size: u64, contents: &mut dyn Read| {
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        header.set_size(size);
        header.set_uid(0);
        header.set_gid(0);
        archive.append_data(&mut header, name, contents)
    };
    let names: Vec<_> = (0..=base_layers.len()).map(|index| format!("{index}.tar")).collect();
    let config_name = format!("{}.json", Digest::of(config.as_bytes()));
    let manifest = json!([{"Config": config_name, "Layers": names}]).to_string();
    for (name, text) in [("manifest.json", manifest.as_str()), (&config_name, config)] {
        add(name, text.len() as u64, &mut text.as_bytes())?;
    }
    let name = &names[base_layers.len()];
    let length = top.0.iter().map(|region| region.length).sum::<u64>();
    match zipped {
        Some(mut zipped) => add(name, zipped.length, &mut zipped)?,
        None => add(name, length + TAR_END_LENGTH, &mut top.reader())?,
    }
    for (name, mut layer) in
        names.iter().zip(base_layers).filter_map(|(name, layer)| Some((name, layer?)))
    {
        add(name, layer.length, &mut layer)?;
    }
    Ok(())
}
