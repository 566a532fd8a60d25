//! What a caller chooses about a run. The command line's flags become these too.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use playbook_system::run_context::RunContext;

/// How to plan and run a playbook. The default is like `playbook FILE` with no flags.
///
/// Every relative path starts from `folder`.
#[derive(Clone, Default)]
#[allow(clippy::struct_excessive_bools, reason = "each is an option of its own")]
pub struct Options {
    /// The run's working directory. `None` stands for that of the process.
    ///
    /// Where a seccomp filter forbids `unshare`, a thread cannot have its own working directory.
    /// Any folder but that of the process is then an error, and the run shares that one.
    pub folder: Option<PathBuf>,
    /// Environment variables, which override those of the process. Steps inherit them, secrets are
    /// read from them, and playbook finds its own settings there, such as `XDG_STATE_HOME`.
    pub variables: BTreeMap<OsString, OsString>,
    /// Whether the run inherits none of the process's environment variables.
    pub clear_variables: bool,

    /// `--set`: context values, each as `KEY=VALUE`.
    pub set: Vec<String>,
    /// `--vars`: YAML files of context, which override the playbook's.
    pub vars: Vec<PathBuf>,
    /// `--profile`: the profiles of the playbook to apply.
    pub profiles: Vec<String>,
    /// `--policy`: policies that apply in addition to the machine's and the user's.
    pub policies: Vec<PathBuf>,
    /// `--locked`: whether images, packages, plugins and sub-workflows must all be pinned.
    pub locked: bool,
    /// `--offline`: whether images, packages, plugins and sub-workflows come only from caches.
    pub offline: bool,
    /// `--no-docker`: whether container steps run on the host, without `docker.vars`.
    pub no_docker: bool,
    /// `--from`: the importer that reads the file, as a bundled one's name or a `.wasm` file.
    pub importer: Option<String>,
    /// The arguments for the importer.
    pub importer_args: Vec<String>,

    /// The words after `--` in `playbook run`, which expressions read as `args`.
    pub args: Vec<String>,

    /// The steps that `playbook run` names, which run with all that they wait for.
    pub targets: Vec<String>,
    /// `--step`: the only steps to run, by id, name or number. Empty stands for all.
    pub steps: Vec<String>,
    /// `--tags`: only the steps that have one of these tags run.
    pub tags: Vec<String>,
    /// `--skip-tags`: the steps that have one of these tags are skipped.
    pub skip_tags: Vec<String>,

    /// `--jobs`: how many tasks may run at once. `None` stands for the number of cores.
    pub jobs: Option<NonZeroUsize>,
    /// `--cpus`: the number of cores that `resources` reserves from on this machine. `None` stands
    /// for those that the process may use.
    pub cpus: Option<NonZeroU32>,
    /// `--memory`: the bytes of memory that `resources` reserves from on this machine. `None`
    /// stands for those that the process may use.
    pub memory: Option<NonZeroU64>,
    /// `--keep-going`: whether the steps that do not wait for a failed step still run.
    pub keep_going: bool,
    /// `--resume`: whether to skip the steps that have succeeded before and have not changed.
    pub resume: bool,
    /// `--force`: whether steps run even if they are up to date. This excludes `resume`.
    pub force: bool,
    /// `--cache`: the shared cache, as a folder or a URL such as `s3://BUCKET/PREFIX`, or `off`.
    /// `None` stands for `PLAYBOOK_CACHE`.
    pub cache: Option<String>,
    /// `--cache-read-only`: whether tasks are only restored from the shared cache, and not stored.
    pub cache_read_only: bool,

    /// The `playbook` command of this library's version, which becomes the agent in containers and
    /// on other machines. Without it, a step that needs Docker, SSH or Slurm fails. The binary is
    /// shipped with this process's loader and libraries, so it must run on those or be static.
    pub agent_binary: Option<PathBuf>,
    /// `--agent-binary`: a build of `playbook` for images and machines of another architecture.
    pub foreign_agent_binary: Option<PathBuf>,
}

impl Options {
    /// Whether the playbook may need something else than it does as it is written, or under any
    /// one of its profiles.
    pub(crate) fn varies_playbook(&self) -> bool {
        !self.set.is_empty()
            || !self.vars.is_empty()
            || !self.importer_args.is_empty()
            || self.profiles.len() > 1
    }

    /// The command line that does what these options do with `playbook`, for the history.
    pub(crate) fn command_line(&self, playbook: &str) -> Vec<String> {
        let texts =
            |paths: &[PathBuf]| paths.iter().map(|path| path.display().to_string()).collect();
        let with_values: [(_, Vec<_>); 12] = [
            ("--set", self.set.clone()),
            ("--vars", texts(&self.vars)),
            ("--profile", self.profiles.clone()),
            ("--policy", texts(&self.policies)),
            ("--from", self.importer.iter().cloned().collect()),
            ("--step", self.steps.clone()),
            ("--tags", self.tags.clone()),
            ("--skip-tags", self.skip_tags.clone()),
            ("--cache", self.cache.iter().cloned().collect()),
            ("--jobs", self.jobs.iter().map(ToString::to_string).collect()),
            ("--cpus", self.cpus.iter().map(ToString::to_string).collect()),
            ("--memory", self.memory.iter().map(|bytes| format!("{bytes}B")).collect()),
        ];
        let last_words = [&self.importer_args[..], &self.args].concat();
        let switches = [
            ("--locked", self.locked),
            ("--offline", self.offline),
            ("--no-docker", self.no_docker),
            ("--keep-going", self.keep_going),
            ("--resume", self.resume),
            ("--force", self.force),
            ("--cache-read-only", self.cache_read_only),
            ("--", !last_words.is_empty()),
        ];
        let mut words = vec!["playbook".into()];
        if !self.targets.is_empty() || !self.args.is_empty() {
            words.extend(["run".into(), "--file".into()]);
        }
        words.push(playbook.into());
        words.extend(self.targets.iter().cloned());
        for (flag, values) in with_values {
            words.extend(values.into_iter().flat_map(|value| [flag.into(), value]));
        }
        words.extend(
            switches.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag.into()),
        );
        words.extend(last_words);
        words
    }
}

/// The command line that stands for a run of `playbook`.
pub(crate) fn command_line(run: &RunContext, options: &Options, playbook: &str) -> Vec<String> {
    if run.is_embedded() {
        return options.command_line(playbook);
    }
    let words = env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let program = PathBuf::from(env::args_os().next().unwrap_or_default());
    let name = program.file_name().unwrap_or_default().to_string_lossy().into_owned();
    [name].into_iter().chain(words).collect()
}
