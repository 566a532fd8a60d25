//! The `exec` capability: the programs that `process.run` and `capture.run` may start.

use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::diagnostic::shorten;
use playbook_format::paths::expand_home;
use playbook_format::pattern::glob_matches;
use playbook_protocol::{Failure, Grant};
use tokio::sync::Mutex;

use super::{Denials, PluginHost};

/// A program that a plugin asks to start.
pub struct Command {
    /// A name to look up, or a path.
    pub program: PathBuf,
    pub args: Vec<String>,
    pub env: Vec<(String, String)>,
    pub stdin: Option<Vec<u8>>,
    pub input: Vec<u8>,
    /// Whether the program's output goes to the plugin instead of the user.
    pub captures: bool,
}

/// How a plugin's program ended.
pub struct Exit {
    /// The exit code, or 128 plus the number of the signal that ended the program.
    pub code: i32,
    pub reply: Vec<u8>,
    /// Empty unless the command `captures`, as is `stderr`.
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

/// Checks a plugin's commands against its grant, and runs them one at a time.
pub struct Exec {
    programs: Vec<String>,
    base: PathBuf,
    plugin_host: Option<Arc<dyn PluginHost>>,
    denials: Denials,
    running: Arc<Mutex<()>>,
}

impl Exec {
    pub fn new(grant: &Grant, plugin_host: Option<Arc<dyn PluginHost>>, denials: &Denials) -> Self {
        Self {
            programs: grant.exec.clone(),
            base: grant.base.clone(),
            plugin_host,
            denials: denials.clone(),
            running: Arc::default(),
        }
    }

    /// Resolves once no program is running.
    pub fn idle(&self) -> impl Future<Output = ()> + use<> {
        let running = Arc::clone(&self.running);
        async move { drop(running.lock().await) }
    }

    pub async fn run(&self, command: Command) -> Result<Exit, Failure> {
        let command = self.authorize(command)?;
        let plugin_host =
            self.plugin_host.as_ref().ok_or_else(|| Failure::step("no program can run here"))?;
        let _running = self.running.lock().await;
        plugin_host.start(command).await
    }

    fn authorize(&self, mut command: Command) -> Result<Command, Failure> {
        let program = command.program.to_string_lossy().into_owned();
        // A wildcard stands for a name, and must not lead up and out of a granted folder.
        let matches = |glob: &String| {
            *glob == program
                || glob_matches(glob, &program) && (glob == "*" || !program.contains(".."))
        };
        if !self.programs.iter().any(matches) {
            let what = format!("it was denied the program `{}`", shorten(&program, 100));
            self.denials.record(&what, Some(("exec", &program)));
            return Err(Failure::step(what));
        }
        if let Some((name, _)) = command.env.iter().find(|(name, _)| !may_set(name)) {
            let what = format!("it may not set the variable `{}`", shorten(name, 100));
            self.denials.record(&what, None);
            return Err(Failure::step(what));
        }
        if program.contains('/') {
            command.program = self.base.join(expand_home(&program));
        }
        Ok(command)
    }
}

/// Whether a plugin may set the variable `name`. The refused variables would let a plugin run other
/// code than the program that it was granted.
fn may_set(name: &str) -> bool {
    let affects_loader = ["LD_", "DYLD_"].iter().any(|prefix| name.starts_with(prefix))
        || ["PATH", "GCONV_PATH", "GLIBC_TUNABLES"].contains(&name);
    !affects_loader && !name.is_empty() && !name.contains(['=', '\0'])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn authorize(program: &str, variable: &str) -> Option<PathBuf> {
        let exec = ["git", "bin/*"].map(Into::into).to_vec();
        let grant = Grant { base: "/flow".into(), exec, ..Grant::default() };
        let command = Command {
            program: program.into(),
            args: Vec::new(),
            env: vec![(variable.into(), String::new())],
            stdin: None,
            input: Vec::new(),
            captures: false,
        };
        Some(Exec::new(&grant, None, &Denials::default()).authorize(command).ok()?.program)
    }

    #[test]
    fn a_program_must_be_named_as_it_was_granted() {
        assert_eq!(authorize("git", "A"), Some("git".into()));
        assert_eq!(authorize("bin/tool", "A"), Some("/flow/bin/tool".into()));
        for program in ["./git", "/usr/bin/git", "gitk", "bin/../../bin/sh", ""] {
            assert_eq!(authorize(program, "A"), None, "{program}");
        }
    }

    #[test]
    fn variables_that_choose_code_are_refused() {
        for variable in ["PATH", "LD_PRELOAD", "LD_AUDIT", "GCONV_PATH", "PATH=/x:", ""] {
            assert_eq!(authorize("git", variable), None, "{variable}");
        }
    }
}
