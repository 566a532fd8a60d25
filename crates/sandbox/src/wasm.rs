//! A component's bytes, before anything has looked inside them.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use playbook_format::diagnostic::{did_you_mean, one_of};
use playbook_format::paths;
use playbook_format::spec::{Address, PluginSource};
use playbook_protocol::{Blob, Digest, Failure, Fault, Plugin};
use playbook_system::run_context::RunContext;

use crate::{bundled, download};

pub(super) const MAX_BYTES: u64 = 128 << 20;

/// A plugin's component, and where it came from.
#[derive(Clone)]
pub struct Wasm {
    /// The plugin's name in messages.
    pub name: String,
    /// The plugin's source, which policies match against.
    pub source: String,
    pub digest: Digest,
    pub bytes: Cow<'static, [u8]>,
    /// The fingerprints of the keys whose signatures have been verified.
    pub signers: Vec<String>,
}

impl Wasm {
    /// Reads a bundled or local plugin. A remote plugin is an error: use `download` for it.
    pub fn read(source: &PluginSource) -> Result<Self, Failure> {
        let (name, source, bytes) = match source {
            PluginSource::Bundled(name) => {
                let source = format!("{}{name}", Plugin::BUNDLED);
                (source.clone(), source, Cow::Borrowed(find_bundled(name)?))
            }
            PluginSource::Remote(address) => {
                return Err(Failure::system(format!("{address} is not in the cache")));
            }
            PluginSource::File(path) => (
                path.display().to_string(),
                paths::resolve(path).display().to_string(),
                Cow::Owned(read_file(path)?),
            ),
        };
        Ok(Self { name, source, digest: Digest::of(&bytes), bytes, signers: Vec::new() })
    }

    pub(super) fn remote(address: &Address, bytes: Vec<u8>) -> Self {
        Self {
            name: address.to_string(),
            source: address.to_string(),
            digest: Digest::of(&bytes),
            bytes: bytes.into(),
            signers: Vec::new(),
        }
    }

    /// The component itself, for an agent that has to compile it for its own machine.
    pub fn portable(plugin: &Plugin, run: &RunContext) -> Result<Blob, Failure> {
        let source = PluginSource::parse(&plugin.source, Path::new(""))?;
        let digest = plugin.compiled.digest;
        let cached = if let PluginSource::Remote(address) = &source {
            download::cached(address, Some(digest), run)
        } else {
            None
        };
        let wasm = cached.map_or_else(|| Self::read(&source), Ok)?;
        if wasm.digest != digest {
            let message = format!("{} has changed since it was loaded", plugin.source);
            return Err(Failure::new(Fault::Refused, message));
        }
        Ok(Blob { digest, bytes: wasm.bytes.into_owned().into() })
    }
}

fn find_bundled(name: &str) -> Result<&'static [u8], Failure> {
    bundled::find(name).map(|bundled| bundled.wasm).ok_or_else(|| {
        let names = || bundled::ALL.iter().map(|bundled| bundled.name);
        Failure::invalid(format!("there is no bundled plugin `{name}`"))
            .hint(did_you_mean(name, names()).unwrap_or_else(|| format!("use {}", one_of(names()))))
    })
}

fn read_file(path: &Path) -> Result<Vec<u8>, Failure> {
    let name = path.display();
    let mut wasm = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| match file.metadata()?.len() {
        size if size > MAX_BYTES => Ok(size),
        size => {
            wasm.reserve(usize::try_from(size).unwrap_or(0));
            file.take(MAX_BYTES + 1).read_to_end(&mut wasm).map(|size| size as u64)
        }
    });
    match read {
        Err(error) => {
            let bundled = bundled::ALL.iter().find(|bundled| path.ends_with(bundled.name));
            let hint = bundled.map_or_else(
                || "a relative path starts from the file that declares it".into(),
                |bundled| format!("for the bundled one, write `bundled:{}`", bundled.name),
            );
            Err(Failure::invalid(format!("cannot read the plugin {name}: {error}")).hint(hint))
        }
        Ok(size) if size > MAX_BYTES => Err(Failure::invalid(format!(
            "{name} is over the limit of {} MiB for a plugin",
            MAX_BYTES >> 20
        ))
        .hint("build it in release mode, without debug information")),
        Ok(_) => Ok(wasm),
    }
}
