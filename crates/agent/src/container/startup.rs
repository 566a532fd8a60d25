//! The agent's first work inside a container: becoming the user, and finding a home folder.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use nix::unistd;
use nix::unistd::{AccessFlags, Gid, Uid};
use playbook_system::machine;
use playbook_system::process::current;

use super::FALLBACK_HOME;
use super::accounts::{Accounts, FILES, Ids};

/// The agent's command-line argument. An entrypoint may pass the argument through a shell, so it is
/// encoded as one plain word.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct AgentStartup {
    /// The user's usual home folder.
    pub home: PathBuf,
    /// The folder to enter, since an entrypoint may have changed the working directory.
    pub workspace: Option<PathBuf>,
    /// A program that replaces the agent as process 1.
    pub init: Vec<String>,
    pub create: Option<Ids>,
    /// The bits of the capabilities that were held only to create the user.
    pub capabilities_to_drop: u32,
    /// If this is set, HOME is always `FALLBACK_HOME`, and also shows what this folder of the image
    /// holds.
    pub replaced_home: Option<PathBuf>,
    /// The `process_space` outside, for an engine that may silently leave the container in it.
    pub outer_processes: Option<String>,
}

impl AgentStartup {
    pub fn to_word(&self) -> io::Result<String> {
        use base64::Engine as _;
        Ok(format!(
            "x{}",
            base64::prelude::BASE64_URL_SAFE_NO_PAD
                .encode(playbook_protocol::frame::to_bytes(self)?)
        ))
    }

    fn from_word(word: &str) -> io::Result<Self> {
        use base64::Engine as _;
        let bytes =
            base64::prelude::BASE64_URL_SAFE_NO_PAD.decode(word.get(1..).unwrap_or_default());
        playbook_protocol::frame::from_bytes(&bytes.map_err(io::Error::other)?)
    }
}

/// Applies an encoded `AgentStartup`, and returns the HOME to use. Call this while the process has
/// one thread.
#[expect(clippy::disallowed_methods, reason = "the agent's run is created after this")]
pub fn initialize_agent(word: &str) -> io::Result<PathBuf> {
    let startup = AgentStartup::from_word(word)?;
    if startup.outer_processes == Some(machine::process_space()) {
        return Err(io::Error::other(
            "it has no PID namespace of its own, so the step could reach and outlive the host's \
             processes; the engine's configuration must allow one",
        ));
    }
    if let [program, words @ ..] = &startup.init[..] {
        exec_init(program, words)?;
    }
    if let Some(ids) = &startup.create {
        // Leaving root clears all capabilities, but the new user may be root.
        create_user(ids, &startup.home)
            .and_then(|()| current::drop_capabilities(startup.capabilities_to_drop))
            .map_err(|error| {
                io::Error::other(format!("cannot create the user {}: {error}", ids.name))
            })?;
    }
    if let Some(workspace) = &startup.workspace {
        // If this fails, the working directory that the engine has set stays.
        let _ = env::set_current_dir(workspace);
    }
    if let Some(replaced) = &startup.replaced_home {
        return Ok(fallback_home(&[&startup.home, replaced]));
    }
    let of_image = env::var_os("HOME").map(PathBuf::from).filter(|_| startup.create.is_none());
    Ok(choose_home(of_image, &startup.home))
}

/// Forks, and executes `program` in the parent. Returns only in the child.
#[expect(clippy::disallowed_methods, reason = "the init gets the variables of its container")]
fn exec_init(program: &str, words: &[String]) -> io::Result<()> {
    // The exec closes this pipe. The step must not start before the exec.
    let (mut exec_done, held) = io::pipe()?;
    if current::fork()?.is_parent() {
        let mut init = Command::new(program);
        let stderr = io::stderr().as_fd().try_clone_to_owned()?;
        let error = init
            .args(words)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .exec();
        writeln!(fs::File::from(stderr), "cannot start its `init`, {program}: {error}")?;
        std::process::exit(1);
    }
    drop(held);
    exec_done.read_to_end(&mut Vec::new())?;
    unistd::setsid()?;
    // Otherwise the container would outlive a killed driver.
    current::stop_init_at_exit();
    Ok(())
}

fn create_user(ids: &Ids, home: &Path) -> io::Result<()> {
    let present = Accounts(FILES.map(|file| fs::read_to_string(file).unwrap_or_default()));
    fs_err::create_dir_all("/etc")?;
    for (text, file) in present.with(ids, &home.to_string_lossy()).into_iter().zip(FILES) {
        text.map_or(Ok(()), |text| fs_err::write(file, text))?;
    }
    let uid = Uid::from_raw(ids.uid);
    let gid = Gid::from_raw(ids.gid());
    fs_err::create_dir_all(home)?;
    // A home folder that is mounted already has an owner.
    let device = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev());
    if device(home)? == device(Path::new("/"))? {
        unistd::chown(home, Some(uid), Some(gid))?;
    }
    unistd::setgroups(&ids.groups.iter().map(|(gid, _)| Gid::from_raw(*gid)).collect::<Vec<_>>())?;
    unistd::setgid(gid)?;
    unistd::setuid(uid)?;
    // Changing the uid hides the agent's descriptors from steps, which read their context through
    // them.
    Ok(nix::sys::prctl::set_dumpable(true)?)
}

/// Returns a HOME that the user can write to: the image's, else `usual`, else `FALLBACK_HOME`.
/// Mounting over `usual` instead would hide what the image has installed there.
fn choose_home(of_image: Option<PathBuf>, usual: &Path) -> PathBuf {
    let writable = |folder: &PathBuf| {
        folder.parent().is_some()
            && folder != Path::new(FALLBACK_HOME)
            && folder.is_dir()
            && unistd::access(folder, AccessFlags::W_OK).is_ok()
    };
    let found = of_image.into_iter().chain([usual.to_owned()]).find(writable);
    found.unwrap_or_else(|| fallback_home(&[usual]))
}

/// Returns `FALLBACK_HOME` with a link to each entry of `homes`, so that `~/current-ro` and volumes
/// mounted in those folders are still found.
fn fallback_home(homes: &[&Path]) -> PathBuf {
    for entry in homes.iter().flat_map(fs::read_dir).flatten().flatten() {
        // A cache that the image's build has left would keep programs from having one.
        if entry.file_name() == ".cache" && is_read_only_part_of_image(&entry.path()) {
            continue;
        }
        let link = Path::new(FALLBACK_HOME).join(entry.file_name());
        let _ = std::os::unix::fs::symlink(entry.path(), link);
    }
    FALLBACK_HOME.into()
}

fn is_read_only_part_of_image(path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev()).ok();
    device(path) == device(Path::new("/")) && unistd::access(path, AccessFlags::W_OK).is_err()
}
