//! The binary that runs as an agent elsewhere. Shipped with its loader and libraries, playbook's
//! own binary runs on any machine and in any image of the same architecture, even an empty one.

use std::ffi::OsStr;
use std::io;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use playbook_protocol::{Digest, Failure, Mount};
use playbook_system::folders;
use playbook_system::folders::utf8;
use playbook_system::process::current::loaded_libraries;
use playbook_system::run_context::RunContext;
use sha2::{Digest as _, Sha256};

use crate::AGENT_COMMAND;
use crate::container::mounts::bind;

/// The binary's folder in a container. Nothing else goes there, since the folder may be a read-only
/// volume, which can hold no other mount.
pub const FOLDER: &str = "/.playbook/bin";

/// The folder in a machine's cache that holds one subfolder for each binary, named by its digest.
pub const KEPT_FOLDER: &str = "bin";
const MAX_UNUSED: Duration = Duration::from_hours(30 * 24);

/// ELF's numbers for machines, and the names that images have for them.
const ARCHITECTURES: [(u16, &str); 7] = [
    (3, "386"),
    (21, "ppc64le"),
    (22, "s390x"),
    (40, "arm"),
    (62, "amd64"),
    (183, "arm64"),
    (243, "riscv64"),
];

/// A build of playbook, with the libraries that it needs.
#[derive(Clone)]
pub struct Binary {
    /// The program and then its libraries, each with its name in the container.
    pub files: Vec<(PathBuf, String)>,
    /// The processor, by the name that images have for it.
    pub architecture: &'static str,
    /// The command that starts the program inside a container.
    pub command: Vec<String>,
}

impl Binary {
    /// The running build. Call this before anything makes libc load more libraries, such as a user
    /// lookup.
    pub fn own(run: &RunContext) -> Result<Self, Failure> {
        let program = match run.agent_binary() {
            Some(path) => path.into(),
            None if run.is_embedded() => {
                let message = "containers and other machines need the `playbook` command";
                return Err(
                    Failure::system(message).hint("give its path as `Options::agent_binary`")
                );
            }
            None => executable()?,
        };
        let mut binary = Self::without_libraries(&canonical_path(&program)?)?.0;
        for library in loaded_libraries() {
            // A library keeps the name that it was loaded by, which is often a symlink.
            let name = library.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if name.starts_with("ld-") || name.starts_with("ld64.") {
                binary.command.splice(
                    ..0,
                    [format!("{FOLDER}/{name}"), "--library-path".into(), FOLDER.into()],
                );
            }
            if binary.files.iter().all(|(_, other)| *other != name) {
                binary.files.push((canonical_path(&library)?, name));
            }
        }
        Ok(binary)
    }

    /// The program at `path`, and whether it needs a loader.
    fn without_libraries(path: &Path) -> Result<(Self, bool), Failure> {
        let mut start = Vec::new();
        fs_err::File::open(path)?.take(4096).read_to_end(&mut start)?;
        let machine = start.get(18..20).filter(|_| start.starts_with(b"\x7fELF"));
        let known = ARCHITECTURES.iter().find(|(number, _)| {
            [number.to_le_bytes(), number.to_be_bytes()]
                .iter()
                .any(|bytes| Some(&bytes[..]) == machine)
        });
        let (_, architecture) = known.ok_or_else(|| {
            Failure::system(format!("{} is not a Linux program", path.display()))
                .hint("--agent-binary takes a build of playbook for Linux")
        })?;
        let files = vec![(fs_err::canonicalize(path)?, "playbook".into())];
        // The loader's path stands right after the headers.
        let is_dynamic = start.windows(4).any(|bytes| bytes == b"/ld-");
        Ok((Self { files, architecture, command: vec![format!("{FOLDER}/playbook")] }, is_dynamic))
    }

    /// Chooses a binary for the architecture `wanted`, or for any if that is empty. Returns `None`
    /// if `own` is the choice. An error's message completes "it ...".
    pub fn for_architecture(
        wanted: &str,
        given: Option<&Path>,
        own: &Self,
    ) -> Result<Option<Self>, Failure> {
        let fits = |binary: &Self| wanted.is_empty() || wanted == binary.architecture;
        let cannot = |failure: Failure| Failure {
            message: format!("cannot be given --agent-binary: {}", failure.message),
            ..failure
        };
        match given.map(Self::without_libraries).transpose().map_err(cannot)? {
            Some((other, true)) if fits(&other) && other.architecture == own.architecture => {
                Ok(Some(Self {
                    files: [&other.files[..], &own.files[1..]].concat(),
                    ..own.clone()
                }))
            }
            Some((other, _)) if fits(&other) => Ok(Some(other)),
            _ if fits(own) => Ok(None),
            other => {
                let also = other
                    .map(|(other, _)| format!(", and --agent-binary for {}", other.architecture))
                    .unwrap_or_default();
                Err(Failure::system(format!(
                    "is for {wanted}, but this playbook is built for {}{also}",
                    own.architecture
                ))
                .hint(format!(
                    "pass --agent-binary with a static build of the same version for linux/{wanted}"
                )))
            }
        }
    }

    /// The mounts that put the binary into a container on this machine.
    pub fn mounts(&self) -> Result<Vec<Mount>, Failure> {
        self.files
            .iter()
            .map(|(file, name)| bind(file, &format!("{FOLDER}/{name}"), false))
            .collect()
    }

    pub fn digest(&self) -> io::Result<String> {
        let mut hasher = Sha256::new();
        for (file, name) in &self.files {
            hasher.update(name);
            io::copy(&mut fs_err::File::open(file)?, &mut hasher)?;
        }
        Ok(format!("{:.32}", Digest(hasher.finalize().into()).to_string()))
    }

    /// Copies the binary into this machine's cache, which a cluster's nodes share. Returns the
    /// folder of the copy.
    pub fn copy_to_cache(&self, run: &RunContext) -> Result<PathBuf, Failure> {
        let all = folders::cache(run)
            .ok_or_else(|| {
                Failure::system("there is no home folder for the nodes to find playbook in")
                    .hint("set XDG_CACHE_HOME")
            })?
            .join(KEPT_FOLDER);
        let folder = all.join(self.digest()?);
        if !folder.exists() {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&all)?;
            let staging = tempfile::Builder::new().prefix(".draft-").tempdir_in(&all)?;
            for (file, name) in &self.files {
                fs_err::copy(file, staging.path().join(name))?;
            }
            // Another run may have been quicker.
            fs_err::rename(staging.path(), &folder)
                .or_else(|error| if folder.exists() { Ok(()) } else { Err(error) })?;
            folders::remove_old(&all, MAX_UNUSED);
        }
        let _ =
            std::fs::File::open(&folder).and_then(|folder| folder.set_modified(SystemTime::now()));
        Ok(folder)
    }

    /// The shell command that starts the copy in `folder` as an agent. The machine's own libraries
    /// are tried first, since only they can look up its users.
    pub fn launch_command(&self, folder: &Path, flags: &str) -> Result<String, Failure> {
        let folder = utf8(folder)?;
        let line = |words: &[String]| {
            let words: Vec<_> = words.iter().map(|word| word.replacen(FOLDER, folder, 1)).collect();
            shlex::try_join(words.iter().map(String::as_str)).map_err(io::Error::other)
        };
        let alone = line(&self.command[self.command.len() - 1..])?;
        let whole = line(&self.command)?;
        if whole == alone {
            return Ok(format!("exec {alone} {AGENT_COMMAND} {flags}"));
        }
        Ok(format!(
            "{alone} --version >/dev/null 2>&1 </dev/null && exec {alone} {AGENT_COMMAND} {flags}; \
             exec {whole} {AGENT_COMMAND} {flags}"
        ))
    }

    pub fn program(&self) -> &Path {
        &self.files[0].0
    }
}

fn canonical_path(file: &Path) -> Result<PathBuf, Failure> {
    fs_err::canonicalize(file).map_err(|error| {
        Failure::system(format!("cannot bring playbook into the container: {error}"))
            .hint("if playbook was replaced during this run, run it again")
    })
}

/// The file that holds this code. Under an explicit loader, `/proc/self/exe` is the loader.
fn executable() -> Result<PathBuf, Failure> {
    let address = executable as *const () as usize;
    let maps = fs_err::read("/proc/self/maps")?;
    let mapped_file = maps.split(|&byte| byte == b'\n').find_map(|line| {
        let range = line.split(|&byte| byte == b' ').next()?;
        let (start, end) = str::from_utf8(range).ok()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let path = &line[line.iter().position(|&byte| byte == b'/')?..];
        range.contains(&address).then(|| OsStr::from_bytes(path).into())
    });
    mapped_file
        .ok_or_else(|| Failure::system("cannot find playbook's own binary in /proc/self/maps"))
}
