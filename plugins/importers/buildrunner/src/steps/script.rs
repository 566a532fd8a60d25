//! The shell scripts that do what Buildrunner does by one `docker exec` after another.

use importer_common::quoted;
use importer_common::yaml::Node;
use playbook_sdk::{Result, Value, json};

use crate::access::Access;
use crate::config::{Container, Read, choices};

const PROVISIONER: &str = "/.buildrunner-provisioner";

/// A service has this file once its provisioner is done.
pub const PROVISIONED: &str = "/tmp/.buildrunner-provisioned";

pub const INIT: &str = "/usr/sbin/init";

pub struct Script<'a> {
    shell: &'a str,
    /// Its file, and then its arguments.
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
                        &choices(other, &["shell"]),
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

    /// If so, the image's own command runs.
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty() && !self.provisions()
    }

    pub fn provisions(&self) -> bool {
        !self.provisioner.is_empty()
    }

    pub fn shell(&self) -> &str {
        self.shell
    }

    pub fn volume(&self, access: &Access) -> Option<String> {
        self.provisioner
            .first()
            .map(|file| format!("{}:{PROVISIONER}", super::mounts::source(access, file)))
    }

    /// The keys of a step that runs it. Docker makes a `cwd` that is missing, so the script does.
    pub fn for_step(&self, cwd: Option<&str>) -> Value {
        let shell = word(self.shell);
        match self.commands[..] {
            _ if self.is_empty() => json!({"action": "sys_command", "cwd": cwd}),
            [command] if !self.provisions() && cwd.is_none() => {
                json!({"shell": format!("{shell} -xc"), "run": command})
            }
            _ => {
                let entering =
                    cwd.map(word).map(|cwd| format!("[ -d {cwd} ] || mkdir -p {cwd}\ncd {cwd}\n"));
                let script =
                    entering.unwrap_or_default() + &self.provisioning() + &self.traced("\n");
                json!({"shell": format!("{shell} -ec"), "run": script})
            }
        }
    }

    /// The command of a service. That outlives a `cmd` which succeeds, since it may leave a daemon.
    pub fn for_service(&self, under_init: bool) -> Option<Vec<String>> {
        if self.is_empty() {
            return under_init.then(|| vec![INIT.into()]);
        }
        let mut work = self.provisioning();
        work.extend(self.provisions().then(|| format!(": >{PROVISIONED}\n")));
        let script = if under_init {
            format!("(\n{work}{}) &\nexec {INIT}\n", self.traced("\n"))
        } else {
            format!(
                "trap exit TERM\n{work}{}while :; do sleep 3600 & wait $!; done\n",
                self.traced(" & wait $!\n")
            )
        };
        Some(vec![self.shell.into(), "-ec".into(), script])
    }

    /// It runs as a copy, which may lack both the right to be run and a `#!`.
    fn provisioning(&self) -> String {
        let [file, arguments @ ..] = &self.provisioner[..] else { return String::new() };
        let copy = word(&format!("/tmp/{}", file.rsplit('/').next().unwrap_or(file)));
        let arguments =
            arguments.iter().flat_map(|argument| [" ".into(), word(argument)]).collect::<String>();
        format!("mkdir -p /tmp\ncat {PROVISIONER} >{copy}\nchmod +x {copy}\n{copy}{arguments}\n")
    }

    /// Each command has a shell of its own, so that a `cd` or an `exit` in one leaves the next alone.
    fn traced(&self, end: &str) -> String {
        self.commands
            .iter()
            .flat_map(|command| [word(self.shell), " -xc ".into(), quoted(command), end.into()])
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

/// In quotes only if it needs them.
fn word(text: &str) -> String {
    let is_plain =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { quoted(text) }
}
