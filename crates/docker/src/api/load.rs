//! Gives an engine an image: from a file, from another engine, or put together here.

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
use super::files::{Archive, CHUNK, Packing};
use super::spool::{Member, Region, unnamed_file};

/// The two empty blocks that end a tar archive.
const END: u64 = 1024;

/// A layer that is made of some entries of another archive.
#[derive(Clone)]
pub struct Layer(Vec<Region>);

impl Layer {
    pub fn of(members: impl Iterator<Item = Member>) -> Self {
        Self(members.map(|member| member.whole).collect())
    }

    /// The containerd store pushes a layer as it was loaded, so there it must come compressed.
    fn zipped(&self) -> io::Result<Region> {
        let mut zipper =
            GzEncoder::new(io::BufWriter::new(unnamed_file()?), Compression::default());
        io::copy(&mut self.reader(), &mut zipper)?;
        Region::of(zipper.finish()?.into_inner()?)
    }

    pub fn reader(&self) -> impl Read + use<> {
        Joined(self.0.iter().rev().cloned().collect()).chain(io::repeat(0).take(END))
    }

    pub fn diff_id(&self) -> io::Result<String> {
        let mut hasher = Sha256::new();
        io::copy(&mut self.reader(), &mut hasher)?;
        Ok(format!("sha256:{}", Digest(hasher.finalize().into())))
    }
}

/// The last is read first.
struct Joined(Vec<Region>);

impl Read for Joined {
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
    /// Returns the id of the image that has `config`, and `top` over the layers `below`. One that is
    /// `None` must be in a classic store.
    pub(super) async fn assemble(
        &self,
        config: &Value,
        below: Vec<Option<Region>>,
        top: Layer,
    ) -> Result<String, Failure> {
        let has_containerd = self.has_containerd_store().await?;
        let plain = top.clone();
        let zipped =
            if has_containerd { Some(blocking(move || plain.zipped()).await?) } else { None };
        // Docker's classic store does not look for layers that it has. Others want them all the same.
        let mut last = Err(Failure::system("there is nothing to load"));
        for sends_all in [false, true]
            .into_iter()
            .skip(usize::from(below.is_empty() || has_containerd || self.podman.is_some()))
        {
            let below = below.iter().map(|layer| layer.clone().filter(|_| sends_all)).collect();
            let (config, top, zipped) = (config.to_string(), top.clone(), zipped.clone());
            let (packing, archive) =
                Packing::start(move |archive| pack(archive, &config, below, &top, zipped));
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

    /// Returns the id of the image in a file of `docker save`, or of one made of a root file system.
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
        let docker = self.patient();
        let answers =
            docker.create_image(Some(options), Some(bollard::body_try_stream(archive)), None);
        let answers: Vec<_> =
            answers.try_collect().await.map_err(cannot(&format!("import {}", path.display())))?;
        self.id_of(answers.into_iter().rev().find_map(|answer| answer.status)).await
    }

    pub async fn copy_image(&self, id: &str, from: &Self) -> Result<String, Failure> {
        let (sender, mut chunks) = tokio::sync::mpsc::channel(4);
        let archive = futures_util::stream::poll_fn(move |context| {
            chunks.poll_recv(context).map(|chunk| chunk.map(Ok))
        });
        let source = from.patient();
        let (saved, loaded) = tokio::join!(
            super::files::pass_on(source.export_image(id), sender),
            self.load(archive)
        );
        saved.map_err(cannot("hand out the image"))?;
        loaded
    }

    async fn load(
        &self,
        archive: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<String, Failure> {
        let (docker, options) =
            (self.patient(), ImportImageOptions { quiet: true, platform: None });
        let answers = docker.import_image(options, bollard::body_try_stream(archive), None);
        let answers: Vec<_> = answers.try_collect().await.map_err(cannot("load the image"))?;
        let loaded = |line: String| {
            Some(line.strip_prefix("Loaded image")?.split_once(": ")?.1.split(',').next()?.into())
        };
        self.id_of(answers.into_iter().rev().find_map(|answer| loaded(answer.stream?))).await
    }

    async fn id_of(&self, told: Option<String>) -> Result<String, Failure> {
        let told = told
            .ok_or_else(|| Failure::system("the engine does not say which image it has stored"))?;
        Ok(self.present(told.trim()).await?.id)
    }
}

/// `None` if we cannot read the archive. The engine knows more kinds of compression.
fn is_saved_image(archive: Region) -> io::Result<Option<bool>> {
    let Ok(members) = archive.unzipped()?.members() else { return Ok(None) };
    let json = |name: &str| {
        let member = members.iter().find(|member| member.path == Path::new(name));
        member
            .and_then(|member| serde_json::from_reader(member.data.clone()).ok())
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
    below: Vec<Option<Region>>,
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
    let names: Vec<_> = (0..=below.len()).map(|index| format!("{index}.tar")).collect();
    let config_name = format!("{}.json", Digest::of(config.as_bytes()));
    let manifest = json!([{"Config": config_name, "Layers": names}]).to_string();
    for (name, text) in [("manifest.json", manifest.as_str()), (&config_name, config)] {
        add(name, text.len() as u64, &mut text.as_bytes())?;
    }
    let (name, length) =
        (&names[below.len()], top.0.iter().map(|region| region.length).sum::<u64>());
    match zipped {
        Some(mut zipped) => add(name, zipped.length, &mut zipped)?,
        None => add(name, length + END, &mut top.reader())?,
    }
    for (name, mut layer) in
        names.iter().zip(below).filter_map(|(name, layer)| Some((name, layer?)))
    {
        add(name, layer.length, &mut layer)?;
    }
    Ok(())
}
