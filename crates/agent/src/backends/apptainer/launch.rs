//! Builds the call of `apptainer exec` that starts an agent in a container.

use std::path::Path;

use nix::unistd::{getegid, geteuid};
use playbook_protocol::{Container, Digest, Failure, Mount, MountReview, Network};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use playbook_system::gpu::Vendor;
use playbook_system::machine;

use super::image::Image;
use super::image_config::{ImageConfig, VARIABLES_SCRIPT};
use super::program::needs_user_namespace;
use super::scratch::Scratch;
use crate::AGENT_COMMAND;
use crate::backends::binary::Binary;
use crate::container::job_adapter::JobAdapter;
use crate::container::key_agent::KeyAgent;
use crate::container::links::{OutwardLinks, mount_inner_links};
use crate::container::mounts::{Mounts, PathMap, prepare_source};
use crate::container::protected_mounts::{places_of_secrets, protective_mounts, secrets_to_cover};
use crate::container::sockets::{Sockets, ssh_agent_mount};
use crate::container::startup::AgentStartup;
use crate::container::{FALLBACK_HOME, environment, usual_home};

/// The options that keep the host's files, variables, processes and privileges from the step,
/// whatever the site's configuration adds by default.
const ISOLATION: [&str; 7] = [
    "--contain",
    "--cleanenv",
    "--pid",
    "--ipc",
    "--no-privs",
    "--no-mount",
    "home,tmp,cwd,hostfs",
];

/// The script that holds the command of an image that was made for Apptainer.
const RUNSCRIPT: &str = "/.singularity.d/runscript";

/// The parts of `/proc` through which root could change the host without any capability.
const KERNEL_SETTINGS: [&str; 5] =
    ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"];

/// The arguments of the program, with all that must last as long as the container.
pub struct Launch {
    pub arguments: Vec<String>,
    pub adapter: JobAdapter,
    pub image: Digest,
    pub scratch: Scratch,
    pub key_agent: Option<KeyAgent>,
}

impl Launch {
    /// `vendor` is that of the container's GPUs, if it has any. `environments` are mounts of playbook's.
    pub async fn of(
        container: &Container,
        image: &Image,
        own: &Binary,
        vendor: Option<Vendor>,
        environments: Vec<Mount>,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let run = link.run();
        let config = image.config.as_ref();
        let architecture = config.map_or("", |config| &config.architecture);
        let other = Binary::for_architecture(architecture, container.agent_binary.as_deref(), own)
            .map_err(|mismatch| {
                Failure::system(format!("the image {} {}", container.image, mismatch.message))
                    .hint("Apptainer runs only images for its machine's architecture")
            })?;
        let binary = other.as_ref().unwrap_or(own);
        let home = usual_home(run);
        let Sockets { mounts: sockets, env: mut socket_variables, cookie } =
            Sockets::of(container, true, run)?;
        let scratch = Scratch::new(run)?;
        let (mut mounts, path_map) =
            reviewed_mounts(container, sockets, &home, &scratch, link).await?;
        let withheld = places_of_secrets(&container.withheld, &mounts);
        for target in secrets_to_cover(&container.withheld, &mounts, &path_map) {
            mounts.push(scratch.file("empty", "", utf8(&target)?)?);
        }
        let links = match &path_map.workspace {
            Some(at) => mount_inner_links(&path_map.base, at, &mut mounts).await?,
            None => OutwardLinks::default(),
        };
        let mut key_agent = None;
        if !container.ssh_keys.is_empty() {
            let agent = key_agent.insert(KeyAgent::start(container, link).await?);
            let (mount, variable) = ssh_agent_mount(&agent.socket())?;
            mounts.push(mount);
            socket_variables.push(variable);
        }
        mounts.extend(environments);
        add_own_mounts(&mut mounts, image, &scratch)?;
        mounts.extend(binary.mounts()?);

        let root_home = if geteuid().is_root() { "/root" } else { &home };
        let startup = AgentStartup {
            replaced_home: Some(config.and_then(ImageConfig::home).unwrap_or(root_home).into()),
            outer_processes: Some(machine::process_space()),
            workspace: path_map.workspace.clone().map(Into::into),
            home: home.into(),
            ..AgentStartup::default()
        };
        let folder = path_map.workspace.as_deref().or(config.and_then(ImageConfig::working_folder));
        let mut arguments = options(container, folder.unwrap_or("/"), vendor, mounts);
        arguments.push(utf8(&image.path)?.into());
        let (entrypoint, image_command) = commands(container, config);
        arguments.extend(entrypoint.into_iter().chain(binary.command.iter().cloned()));
        arguments.extend([AGENT_COMMAND.into(), startup.to_word()?]);

        // The variables travel over the channel, so that no shell and no process list sees them.
        let of_sockets = socket_variables.iter().filter_map(|pair| pair.split_once('='));
        let variables = (config.into_iter().flat_map(ImageConfig::other_variables))
            .chain(["USER", "LOGNAME"].map(|name| (name.into(), run.user())))
            .chain(of_sockets.map(|(name, value)| (name.into(), value.into())))
            .chain(environment(container, run));
        let adapter = JobAdapter {
            path_map,
            variables: variables.map(|(name, value)| (name, Some(value))).collect(),
            cookie,
            change_owner: None,
            withheld,
            links,
            memory: None,
            foreign: other.is_some(),
            image_command,
        };
        Ok(Self { arguments, adapter, image: image.id, scratch, key_agent })
    }
}

/// Returns the mounts of the host's files, as the volume policies allow them.
async fn reviewed_mounts(
    container: &Container,
    sockets: Vec<Mount>,
    home: &str,
    scratch: &Scratch,
    link: &JobLink,
) -> Result<(Vec<Mount>, PathMap), Failure> {
    let mut asked = Mounts::new(container, sockets);
    for volume in &container.volumes {
        if !asked.leaves_out(volume) {
            asked.add_volume(volume, true)?;
        }
    }
    if let Some(workspace) = &container.workspace {
        asked.add_workspace(workspace, home)?;
    }
    asked.add_code(&container.code)?;
    let Mounts { list, path_map, .. } = asked;
    let review = MountReview {
        image: container.reference(),
        user: format!("{}:{}", geteuid(), getegid()),
        mounts: list,
        ..MountReview::default()
    };
    let mut mounts = link.review(review).await?;
    for mount in &mut mounts {
        mount.options.clear();
    }
    let copied = container.workspace.as_ref().filter(|workspace| workspace.is_copy);
    let original =
        mounts.iter_mut().find(|mount| Some(&mount.target) == path_map.workspace.as_ref());
    if let Some((workspace, mount)) = copied.zip(original) {
        prepare_source(mount)?;
        *mount = scratch.copy(mount, workspace, &container.withheld, link).await?;
    }
    let protective = protective_mounts(&mounts, link.run())?;
    mounts.iter().try_for_each(prepare_source)?;
    mounts.extend(protective);
    Ok((mounts, path_map))
}

/// Adds the folders that each container has for itself, and the image's variables.
fn add_own_mounts(
    mounts: &mut Vec<Mount>,
    image: &Image,
    scratch: &Scratch,
) -> Result<(), Failure> {
    for (name, target) in [("home", FALLBACK_HOME), ("tmp", "/tmp"), ("var-tmp", "/var/tmp")] {
        if !mounts.iter().any(|mount| Path::new(target).starts_with(&mount.target)) {
            mounts.push(scratch.folder(name, target)?);
        }
    }
    let script = image.config.as_ref().map(ImageConfig::variables_script);
    if let Some(script) = script.filter(|script| !script.is_empty()) {
        mounts.push(scratch.file("variables", &script, VARIABLES_SCRIPT)?);
    }
    Ok(())
}

/// Returns the words that go before the agent's command, and those that run the image's command.
fn commands(container: &Container, config: Option<&ImageConfig>) -> (Vec<String>, Vec<String>) {
    match (config, container.keep_entrypoint) {
        (Some(config), true) => (config.entrypoint().into(), config.command().into()),
        (Some(config), false) => (Vec::new(), [config.entrypoint(), config.command()].concat()),
        (None, true) => (vec![RUNSCRIPT.into()], vec![RUNSCRIPT.into()]),
        (None, false) => (Vec::new(), vec![RUNSCRIPT.into()]),
    }
}

/// The arguments before the image. `folder` is the working directory in the container.
///
/// The image stays read-only. `--writable-tmpfs` would add only 64 MB, and would put a second
/// FUSE file system over a SIF file.
fn options(
    container: &Container,
    folder: &str,
    vendor: Option<Vendor>,
    mut mounts: Vec<Mount>,
) -> Vec<String> {
    let mut words = vec!["exec"];
    words.extend(ISOLATION);
    words.extend(["--home", FALLBACK_HOME, "--pwd", folder]);
    words.extend(match vendor {
        Some(Vendor::Nvidia) => ["--nv", "--no-rocm"],
        Some(Vendor::Amd) => ["--no-nv", "--rocm"],
        None => ["--no-nv", "--no-rocm"],
    });
    if needs_user_namespace() {
        words.push("--userns");
    }
    if container.network == Network::Named("none".into()) {
        words.extend(["--net", "--network", "none"]);
    }
    if let Some(name) = &container.options.hostname {
        words.extend(["--hostname", name]);
    }
    let servers = container.options.dns.join(",");
    if !servers.is_empty() {
        words.extend(["--dns", &servers]);
    }
    if geteuid().is_root() {
        words.extend(["--no-mount", "sys"]);
        mounts.splice(..0, read_only_kernel_mounts());
    }
    // A folder must be mounted before what lies in it. The sort keeps the order for one target.
    mounts.sort_by_key(|mount| Path::new(&mount.target).components().count());
    let mounts = mounts.iter().map(mount_option);
    words.into_iter().map(String::from).chain(mounts).collect()
}

/// Apptainer leaves the kernel's files writable, and root owns them. Each file system below `/sys`
/// needs a mount of its own to become read-only.
fn read_only_kernel_mounts() -> Vec<Mount> {
    let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let mount_points = table.lines().filter_map(|line| line.split(' ').nth(4));
    let mut paths: Vec<_> = mount_points
        .filter(|path| Path::new(path).starts_with("/sys"))
        .chain(KERNEL_SETTINGS)
        .collect();
    paths.sort_unstable();
    paths.dedup();
    let present = paths.into_iter().filter(|path| Path::new(path).exists());
    present.map(|path| Mount::bind(path, path, false)).collect()
}

/// Unlike `--bind`, `--mount` takes a line of CSV, in which a path can hold any character.
fn mount_option(mount: &Mount) -> String {
    let field = |key: &str, path: &str| format!("\"{key}={}\"", path.replace('"', "\"\""));
    let access = if mount.writable { "" } else { ",readonly" };
    format!(
        "--mount=type=bind,{},{}{access}",
        field("source", &mount.source),
        field("destination", &mount.target)
    )
}
