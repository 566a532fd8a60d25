//! A remote machine and a Slurm cluster, both simulated on loopback with the real servers.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::docker::docker;
use super::{Project, Running, eventually, free_port, installed, output, repository};

/// Checks that the server `program` can be started, and creates a folder for its files.
fn server_folder(program: &str) -> Result<TempDir, String> {
    installed(program)?;
    if !nix::unistd::geteuid().is_root() {
        return Err(format!("only root can start {program}"));
    }
    Ok(tempfile::Builder::new().prefix("playbook-far-").tempdir().unwrap())
}

/// The SSH server of `tests/ssh-server`. Playbooks name it by the host alias `far`.
pub struct RemoteMachine {
    _server: Running,
    folder: TempDir,
    /// The uid of the remote user, which is also the server's port.
    pub uid: u16,
}

impl RemoteMachine {
    pub fn start() -> Result<Self, String> {
        let (folder, uid) = (server_folder("/usr/sbin/sshd")?, free_port());
        let mut command = Command::new(repository("tests/ssh-server"));
        command.arg(folder.path()).arg(uid.to_string());
        let server = Running::start(command);
        eventually("a listening sshd", || server.so_far().err.contains("listening"));
        let machine = Self { _server: server, folder, uid };
        machine.add_to_profile("echo Welcome; echo You have mail >&2; printf 'no newline'");
        Ok(machine)
    }

    /// Lets `project` log in to the machine, and hides the project's files from the remote user.
    pub fn configure(&self, project: Project) -> Project {
        project.shell("chmod 700 ..");
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        project.env("PATH", path)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Adds a line to the remote user's `.bashrc`.
    pub fn add_to_profile(&self, line: &str) {
        let file = self.path("home/.bashrc");
        fs::write(&file, fs::read_to_string(&file).unwrap_or_default() + line + "\n").unwrap();
    }

    /// Runs a script as root in the remote user's home folder, and returns its stdout.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        output(Command::new("sh").args(["-ec", script]).current_dir(self.path("home")))
    }

    /// Returns the process id of each `ssh` client that has been started so far.
    pub fn ssh_pids(&self) -> Vec<i32> {
        let ssh_pids = fs::read_to_string(self.path("calls")).unwrap_or_default();
        ssh_pids.lines().map(|pid| pid.parse().unwrap()).collect()
    }

    /// Sends `signal` to the latest `ssh` client.
    pub fn signal_ssh(&self, signal: Signal) {
        kill(Pid::from_raw(*self.ssh_pids().last().unwrap()), signal).unwrap();
    }

    pub fn container_count(&self) -> usize {
        let folders = docker(&["ps", "-a", "--format", r#"{{.Label "playbook.dir"}}"#]);
        folders.lines().filter(|folder| PathBuf::from(folder).starts_with(self.path(""))).count()
    }

    /// Returns the remote user's live processes, apart from `sshd` itself.
    pub fn processes(&self) -> Vec<String> {
        let all = self.shell(&format!("ps -u {} -o stat=,args= || true", self.uid));
        let live = all.lines().filter(|line| !line.starts_with('Z') && !line.contains("sshd:"));
        live.map(Into::into).collect()
    }

    #[track_caller]
    pub fn wait_until_idle(&self) {
        eventually("no process over there", || self.processes().is_empty());
    }
}

/// The Slurm cluster of `tests/cluster`.
pub struct SlurmCluster {
    _daemons: Running,
    folder: TempDir,
}

impl SlurmCluster {
    /// Starts the cluster. With `login`, the user of that machine can submit Slurm jobs too.
    pub fn start(login: Option<&RemoteMachine>) -> Result<Self, String> {
        Self::start_with(1, "", login)
    }

    /// Starts a cluster whose nodes are `n1`, `n2` and `n3`.
    pub fn with_three_nodes(login: Option<&RemoteMachine>) -> Result<Self, String> {
        Self::start_with(3, "", login)
    }

    /// Starts a cluster of one node, with more lines in its `slurm.conf`.
    pub fn with_settings(settings: &str) -> Result<Self, String> {
        Self::start_with(1, settings, None)
    }

    pub fn start_with(
        nodes: usize,
        settings: &str,
        login: Option<&RemoteMachine>,
    ) -> Result<Self, String> {
        let folder = server_folder("/usr/sbin/slurmctld")?;
        let mut command = Command::new(repository("tests/cluster"));
        let node_ports: Vec<_> = (0..nodes).map(|_| free_port().to_string()).collect();
        command.arg(folder.path()).args([free_port().to_string(), node_ports.join(",")]);
        command.env("SLURM_SETTINGS", settings);
        command.args(login.map(|machine| machine.path("passwd")));
        let daemons = Running::start(command);
        eventually("a controller", || daemons.so_far().err.contains("Running as primary"));
        let cluster = Self { _daemons: daemons, folder };
        eventually("idle nodes", || cluster.shell("sinfo -hp main -o %t || true") == "idle\n");
        if let Some(machine) = login {
            machine.add_to_profile(&format!("export SLURM_CONF={}", cluster.conf().display()));
        }
        Ok(cluster)
    }

    /// Kills all processes of `node`, which is one of three, without a word to the controller.
    pub fn cut_power(&self, node: &str) {
        fs::write(self.folder.path().join(format!("power-{node}")), "off\n").unwrap();
    }

    fn conf(&self) -> PathBuf {
        self.folder.path().join("slurm.conf")
    }

    pub fn configure(&self, project: Project) -> Project {
        project.env("SLURM_CONF", self.conf())
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        output(command.args(["-ec", script]).env("SLURM_CONF", self.conf()).current_dir("/"))
    }

    /// Returns the ids of the Slurm jobs that are in one of `states`.
    pub fn jobs(&self, states: &str) -> Vec<String> {
        self.shell(&format!("squeue -ht {states} -o %A")).lines().map(Into::into).collect()
    }

    #[track_caller]
    pub fn wait_until_idle(&self) {
        eventually("an empty queue", || self.jobs("pending,running,completing").is_empty());
    }
}
