//! `exec`: the programs that `process.run` may start.

use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::diagnostic::shorten;
use playbook_format::paths::expand_home;
use playbook_format::pattern::glob_matches;
use playbook_protocol::{Failure, Grant};
use tokio::sync::Mutex;

use super::{Denials, PluginHost};

pub struct Command {
    /// A name to look up, or a path.
    pub program: PathBuf,
    pub args: Vec<String>,
    pub env: Vec<(String, String)>,
    pub stdin: Option<Vec<u8>>,
    pub input: Vec<u8>,
}

pub struct Exit {
    /// 128 and its number, after a signal.
    pub code: i32,
    pub reply: Vec<u8>,
}

pub struct Exec {
    programs: Vec<String>,
    base: PathBuf,
    place: Option<Arc<dyn PluginHost>>,
    denials: Denials,
    running: Arc<Mutex<()>>,
}

impl Exec {
    pub fn new(grant: &Grant, place: Option<Arc<dyn PluginHost>>, denials: &Denials) -> Self {
        Self {
            programs: grant.exec.clone(),
            base: grant.base.clone(),
            place,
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
        let command = self.admit(command)?;
        let place = self.place.as_ref().ok_or_else(|| Failure::step("no program can run here"))?;
        let _running = self.running.lock().await;
        place.start(command).await
    }

    fn admit(&self, mut command: Command) -> Result<Command, Failure> {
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

/// These would let a plugin choose other code than the program that it was granted.
fn may_set(name: &str) -> bool {
    let steers_the_loader = ["LD_", "DYLD_"].iter().any(|prefix| name.starts_with(prefix))
        || ["PATH", "GCONV_PATH", "GLIBC_TUNABLES"].contains(&name);
    !steers_the_loader && !name.is_empty() && !name.contains(['=', '\0'])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit(program: &str, variable: &str) -> Option<PathBuf> {
        let exec = ["git", "bin/*"].map(Into::into).to_vec();
        let grant = Grant { base: "/flow".into(), exec, ..Grant::default() };
        let command = Command {
            program: program.into(),
            args: Vec::new(),
            env: vec![(variable.into(), String::new())],
            stdin: None,
            input: Vec::new(),
        };
        Some(Exec::new(&grant, None, &Denials::default()).admit(command).ok()?.program)
    }

    #[test]
    fn a_program_must_be_named_as_it_was_granted() {
        assert_eq!(admit("git", "A"), Some("git".into()));
        assert_eq!(admit("bin/tool", "A"), Some("/flow/bin/tool".into()));
        for program in ["./git", "/usr/bin/git", "gitk", "bin/../../bin/sh", ""] {
            assert_eq!(admit(program, "A"), None, "{program}");
        }
    }

    #[test]
    fn variables_that_choose_code_are_refused() {
        for variable in ["PATH", "LD_PRELOAD", "LD_AUDIT", "GCONV_PATH", "PATH=/x:", ""] {
            assert_eq!(admit("git", variable), None, "{variable}");
        }
    }
}
