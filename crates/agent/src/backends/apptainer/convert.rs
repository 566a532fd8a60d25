//! Converts an image into a form that Apptainer can run, once for each id.
//!
//! That form is a SIF file, which spares a cluster's file system many thousands of files. For a user
//! who cannot mount one, it is a sandbox folder.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::unistd::Pid;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{Staging, remove_tree};
use playbook_system::process::tree::KillOnExit;
use playbook_system::sync::blocking;

use super::image::Source;
use super::image_config::{ImageConfig, read_from_archive};
use super::program::{Program, set_option, temporary_folder};
use super::store::{Entry, ImageStore, write_whole};
use crate::backends::own_bug;

/// The folders that Apptainer mounts on, and does not create.
const EMPTY_IMAGE: [&str; 6] = ["dev", "etc", "proc", "sys", "tmp", "var/tmp"];

/// The names of the input and the output in the staging folder. Apptainer splits a path at colons.
const INPUT: &str = "input";
const OUTPUT: &str = "output";

/// Returns the path at which the image `name` can be run, and converts the image if there is none.
pub async fn ensure(
    name: &str,
    source: &Source,
    entry: &Entry,
    program: &Program,
    link: &JobLink,
) -> Result<PathBuf, Failure> {
    if let Source::Sandbox(path) = source {
        return Ok(path.clone());
    }
    entry.mark_used();
    let sif = if let Source::Sif(path) = source { path.clone() } else { entry.sif() };
    if entry.sandbox().exists() {
        return Ok(entry.sandbox());
    }
    let as_sif = !matches!(source, Source::Empty) && program.can_mount_sif(link.run()).await;
    let wanted = if as_sif { sif.clone() } else { entry.sandbox() };
    if wanted.exists() {
        return Ok(wanted);
    }
    let _lock = entry.lock(name, link).await?;
    if let Some(made) = [entry.sandbox(), wanted.clone()].into_iter().find(|path| path.exists()) {
        return Ok(made);
    }
    let staging = Staging::new_in(entry.folder(), link.run())?;
    let output = staging.path.join(OUTPUT);
    let input = match source {
        Source::Empty => None,
        _ if sif.exists() => Some(("", sif)),
        Source::Archive(path) => {
            let config = read_from_archive(path)?;
            ImageConfig::parse(&config)?;
            write_whole(&entry.config(), &config)?;
            Some(("docker-archive:", path.clone()))
        }
        _ => Some(("oci:", entry.layout())),
    };
    if let Some((transport, path)) = input {
        link.log(Level::Info, format!("Converting {name}"));
        fs_err::os::unix::fs::symlink(path, staging.path.join(INPUT))?;
        build(&staging.path, transport, as_sif, program, link).await.map_err(|failure| {
            Failure { message: format!("cannot convert {name}: {}", failure.message), ..failure }
        })?;
    } else {
        EMPTY_IMAGE.iter().try_for_each(|folder| fs_err::create_dir_all(output.join(folder)))?;
    }
    let layout = entry.layout();
    let store = ImageStore::of(link.run())?;
    blocking(move || {
        fs_err::File::open(&output)?.sync_all()?;
        fs_err::rename(output, &wanted)?;
        drop(staging);
        let _ = remove_tree(&layout);
        store.prune();
        store.prune_environments(false);
        Ok(wanted)
    })
    .await
}

/// Runs `apptainer build` from `INPUT` to `OUTPUT` in `folder`.
async fn build(
    folder: &Path,
    transport: &str,
    as_sif: bool,
    program: &Program,
    link: &JobLink,
) -> Result<(), Failure> {
    let temporary = Staging::new_in(&temporary_folder(link.run()), link.run())?;
    let is_sif = transport.is_empty();
    let mut command =
        if is_sif { program.unpacking_command(link.run()) } else { program.command(link.run()) };
    set_option(&mut command, "TMPDIR", &temporary.path);
    command.env("TMPDIR", &temporary.path).args(["--silent", "build", "--disable-cache"]);
    if !as_sif {
        command.args(["--sandbox", "--fix-perms"]);
    }
    command.arg(OUTPUT).arg(format!("{transport}{INPUT}")).current_dir(folder);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    let child = command.spawn().map_err(|error| program.cannot_start(&error))?;
    // The build must not go on once its lock is released, whether by a signal or by a kill.
    let id = child.id().ok_or_else(own_bug)?;
    let mut group = KillOnExit::new(Pid::from_raw(id.cast_signed()))?;
    group.kills_on_drop = true;
    let ended = child.wait_with_output().await?;
    if ended.status.success() {
        return Ok(());
    }
    let stderr = String::from_utf8_lossy(&ended.stderr);
    let why =
        if stderr.trim().is_empty() { ended.status.to_string() } else { stderr.trim().into() };
    Err(Failure::system(why)
        .hint("a conversion needs room under XDG_CACHE_HOME, and under APPTAINER_TMPDIR or TMPDIR"))
}
