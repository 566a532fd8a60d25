//! The `gui` and `ssh_agent` keys: mounts a socket of the caller's, and sets the variables that
//! point to it.

use std::path::{Path, PathBuf};

use playbook_format::paths::{expand_home, resolve};
use playbook_protocol::{Container, Failure, Mount};
use playbook_system::run_context::RunContext;

use super::OWN_FOLDER;
use super::mounts::bind;

/// The families of an Xauthority entry: for this machine by its name, and for any.
const LOCAL: [u8; 2] = [1, 0];
const WILD: [u8; 2] = [0xFF, 0xFF];

#[derive(Default)]
pub struct Sockets {
    pub mounts: Vec<Mount>,
    /// Environment variables, each as `K=V`.
    pub env: Vec<String>,
    /// An Xauthority file for the caller's display alone.
    pub cookie: Option<Vec<u8>>,
}

impl Sockets {
    pub fn of(
        container: &Container,
        shares_files: bool,
        run: &RunContext,
    ) -> Result<Self, Failure> {
        let mut sockets = Self::default();
        if (container.gui || container.ssh_agent || !container.ssh_keys.is_empty()) && !shares_files
        {
            return Err(Failure::system(
                "`gui` and `ssh_agent` need an engine that sees this machine's sockets",
            )
            .hint("remove the key, or use an engine on this machine"));
        }
        if container.gui {
            sockets.add_display(run)?;
        }
        if container.ssh_agent {
            let (mount, variable) = ssh_agent_mount(&ssh_agent_socket(run)?)?;
            sockets.mounts.push(mount);
            sockets.env.push(variable);
        }
        Ok(sockets)
    }

    fn add_display(&mut self, run: &RunContext) -> Result<(), Failure> {
        let display = run.var("DISPLAY").unwrap_or_default();
        let missing = |why: String| {
            Failure::system(format!("`gui` needs an X display, and {why}"))
                .hint("run it from a desktop or through `ssh -X`, or set `gui: false`")
        };
        let parts = display
            .rsplit_once(':')
            .map(|(host, rest)| (host, rest.split('.').next().unwrap_or(rest)));
        let (host, number) = parts
            .filter(|(_, number)| number.parse::<u16>().is_ok())
            .ok_or_else(|| missing(format!("DISPLAY is `{display}`")))?;
        if matches!(host, "" | "unix") {
            let socket = format!("/tmp/.X11-unix/X{number}");
            if !Path::new(&socket).exists() {
                return Err(missing(format!("there is no {socket}")));
            }
            self.mounts.push(bind(&resolve(Path::new(&socket)), &socket, false)?);
        }
        // The server cannot map memory that is in a container's own IPC namespace.
        self.env.extend([format!("DISPLAY={display}"), "QT_X11_NO_MITSHM=1".into()]);
        let file =
            run.var_os("XAUTHORITY").map_or_else(|| expand_home("~/.Xauthority"), Into::into);
        let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        self.cookie =
            std::fs::read(file).ok().and_then(|file| cookie(&file, hostname.trim(), number));
        Ok(())
    }
}

/// Returns the mount of an SSH agent's socket, and the variable that points to it.
pub fn ssh_agent_mount(socket: &Path) -> Result<(Mount, String), Failure> {
    let target = format!("{OWN_FOLDER}/ssh-agent.sock");
    Ok((bind(&resolve(socket), &target, false)?, format!("SSH_AUTH_SOCK={target}")))
}

pub fn ssh_agent_socket(run: &RunContext) -> Result<PathBuf, Failure> {
    let socket = run.var_os("SSH_AUTH_SOCK").map(PathBuf::from).filter(|socket| socket.exists());
    socket.ok_or_else(|| {
        Failure::system("`ssh_agent` needs a running agent, and SSH_AUTH_SOCK names none")
            .hint("start one with `eval $(ssh-agent)`, and add a key with `ssh-add`")
    })
}

/// The entry of an Xauthority file for one display, made valid under any host name. An entry is
/// its family, and then address, display, method and secret, each after its length.
fn cookie(mut file: &[u8], hostname: &str, display: &str) -> Option<Vec<u8>> {
    let mut entries = Vec::new();
    while let Some((family, mut rest)) = file.split_first_chunk() {
        let mut fields = [&[][..]; 4];
        for field in &mut fields {
            let (length, after) = rest.split_first_chunk()?;
            (*field, rest) = after.split_at_checked(u16::from_be_bytes(*length).into())?;
        }
        let [address, number, ..] = fields;
        if number.is_empty() || number == display.as_bytes() {
            let is_ours = *family == WILD || *family == LOCAL && address == hostname.as_bytes();
            entries.push((!is_ours, fields));
        }
        file = rest;
    }
    // A home folder that machines share holds entries for all of them.
    let (_, [_, _, method, secret]) =
        entries.into_iter().min_by_key(|(is_foreign, _)| *is_foreign)?;
    let mut entry = WILD.to_vec();
    for field in [&[][..], display.as_bytes(), method, secret] {
        entry.extend(u16::try_from(field.len()).ok()?.to_be_bytes());
        entry.extend(field);
    }
    Some(entry)
}
