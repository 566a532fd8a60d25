//! Generates the shell script of a container. Buildrunner runs the same commands with one
//! `docker exec` each.

use importer_common::quoted;
use importer_common::yaml::Node;
use playbook_sdk::{Result, Value, json};

use crate::access::Access;
use crate::config::{Container, Read, suggestion};

const PROVISIONER: &str = "/.buildrunner-provisioner";

/// The file that a service creates once its provisioner has finished.
pub const PROVISIONED: &str = "/tmp/.buildrunner-provisioned";

pub const INIT: &str = "/usr/sbin/init";

/// The provisioner and the commands of a container.
pub struct Script<'a> {
    shell: &'a str,
    /// The provisioner's file, followed by its arguments. Empty if there is no provisioner.
    provisioner: Vec<String>,
    commands: Vec<&'a str>,
}

impl<'a> Script<'a> {
    pub fn of(container: &'a Container, more: &'a [String]) -> Result<Self> {
        let mut provisioner = Vec::new();
        for entry in &container.provisioners {
            provisioner = match entry.name.as_str() {
                "shell" => words(&entry.value)?,
                "salt" => {
                    return Err(entry.place.error(
                        "the `salt` provisioner is not supported",
                        "call Salt from a `shell` provisioner",
                    ));
                }
                other => {
                    return Err(entry.place.error(
                        format!("there is no provisioner `{other}`"),
                        &suggestion(other, &["shell"]),
                    ));
                }
            };
        }
        let commands = container
            .cmd
            .iter()
            .chain(more)
            .map(String::as_str)
            .filter(|command| !command.is_empty());
        Ok(Self {
            shell: container.shell.as_deref().unwrap_or("/bin/sh"),
            provisioner,
            commands: commands.collect(),
        })
    }

    /// Whether the script has nothing to run, in which case the image's own command runs.
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty() && !self.has_provisioner()
    }

    /// Whether a command has the word `docker`, as in `docker-compose` or `$DOCKER_HOST`.
    pub fn mentions_docker(&self) -> bool {
        let words = |command| str::split(command, |c: char| !c.is_ascii_alphanumeric());
        self.commands
            .iter()
            .copied()
            .flat_map(words)
            .any(|word| word.eq_ignore_ascii_case("docker"))
    }

    pub fn has_provisioner(&self) -> bool {
        !self.provisioner.is_empty()
    }

    pub fn shell(&self) -> &str {
        self.shell
    }

    /// Returns the volume that mounts the provisioner's file.
    pub fn volume(&self, access: &Access) -> Option<String> {
        self.provisioner
            .first()
            .map(|file| format!("{}:{PROVISIONER}", super::mounts::source(access, file)))
    }

    /// Returns the keys of a step that runs the script. Like Docker, the script creates a missing
    /// `cwd`.
    pub fn for_step(&self, cwd: Option<&str>) -> Value {
        let shell = shell_word(self.shell);
        match self.commands[..] {
            _ if self.is_empty() => json!({"action": "sys_command", "cwd": cwd}),
            [command] if !self.has_provisioner() && cwd.is_none() => {
                json!({"shell": format!("{shell} -xc"), "run": command})
            }
            _ => {
                let entering = cwd
                    .map(shell_word)
                    .map(|cwd| format!("[ -d {cwd} ] || mkdir -p {cwd}\ncd {cwd}\n"));
                let script =
                    entering.unwrap_or_default() + &self.provisioning() + &self.command_lines("\n");
                json!({"shell": format!("{shell} -ec"), "run": script})
            }
        }
    }

    /// Returns the command of a service. The service keeps running after its `cmd` succeeds, since
    /// `cmd` may have started a daemon.
    pub fn for_service(&self, under_init: bool) -> Option<Vec<String>> {
        if self.is_empty() {
            return under_init.then(|| vec![INIT.into()]);
        }
        let mut work = self.provisioning();
        work.extend(self.has_provisioner().then(|| format!(": >{PROVISIONED}\n")));
        let script = if under_init {
            format!("(\n{work}{}) &\nexec {INIT}\n", self.command_lines("\n"))
        } else {
            format!(
                "trap exit TERM\n{work}{}while :; do sleep 3600 & wait $!; done\n",
                self.command_lines(" & wait $!\n")
            )
        };
        Some(vec![self.shell.into(), "-ec".into(), script])
    }

    /// Returns the lines that run the provisioner. They run a copy, since the original may lack
    /// both the execute permission and a `#!` line.
    fn provisioning(&self) -> String {
        let [file, arguments @ ..] = &self.provisioner[..] else { return String::new() };
        let copy = shell_word(&format!("/tmp/{}", file.rsplit('/').next().unwrap_or(file)));
        let arguments = arguments
            .iter()
            .flat_map(|argument| [" ".into(), shell_word(argument)])
            .collect::<String>();
        format!("mkdir -p /tmp\ncat {PROVISIONER} >{copy}\nchmod +x {copy}\n{copy}{arguments}\n")
    }

    /// Returns the lines that run the commands, each followed by `end`. Each command has its own
    /// shell, so that a `cd` or an `exit` does not affect the next.
    fn command_lines(&self, end: &str) -> String {
        self.commands
            .iter()
            .flat_map(|command| {
                [shell_word(self.shell), " -xc ".into(), quoted(command), end.into()]
            })
            .collect()
    }
}

fn words(node: &Node) -> Result<Vec<String>> {
    let words = Vec::given(node, "shell")?;
    if words.is_empty() {
        return Err(node.place.error("this provisioner names no script", "write `shell: PATH`"));
    }
    Ok(words)
}

/// Formats `text` as one word of a shell command, in quotes only if it needs them.
fn shell_word(text: &str) -> String {
    let is_plain =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { quoted(text) }
}
