//! Computes a build's id and tag, and the variables that describe the build to templates and
//! containers.

use std::time::{SystemTime, UNIX_EPOCH};

use importer_common::yaml::set;
use playbook_sdk::{Error, Explain, Map, Result, Value, info, json};
use serde::Deserialize;

use crate::config::Global;
use crate::flags::Flags;

/// The prefixes of the host's variables that a build inherits, which override computed variables.
const INHERITED: [&str; 5] = ["ARTIFACTORY_", "BUILDRUNNER_", "GAUNTLET_", "PACKAGER_", "VCSINFO_"];

#[derive(Deserialize)]
struct Facts {
    arch: String,
    user: String,
    uid: u32,
    group: String,
    gid: u32,
    utc_offset: i32,
    git: Option<Revision>,
}

#[derive(Default, Deserialize)]
struct Revision {
    name: String,
    branch: Option<String>,
    commit: String,
    count: Option<u64>,
    modified: u64,
}

#[derive(Clone, Copy)]
pub struct Clock {
    /// When the build began, in seconds since the epoch.
    pub time: i64,
    pub utc_offset: i32,
}

/// The machine, commit, time and number that a build is named after.
pub struct Identity {
    facts: Facts,
    revision: Revision,
    pub clock: Clock,
    number: String,
}

/// The variables that every template and container of a build receives.
pub struct Variables {
    /// The computed variables, and the `env` of the global configuration.
    pub own: Vec<(String, Value)>,
    /// The host's variables. The playbook holds only their names, since the values are often
    /// credentials.
    pub inherited: Vec<(String, String)>,
}

impl Identity {
    pub fn new(flags: &Flags, facts: &Map) -> Result<Self> {
        let mut facts = Facts::deserialize(facts).explain("the machine's facts are not valid")?;
        let time = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs().cast_signed();
        Ok(Self {
            revision: facts.git.take().or_else(Revision::of_environment).unwrap_or_default(),
            clock: Clock { time, utc_offset: facts.utc_offset },
            number: flags.build_number.clone().unwrap_or_else(|| time.to_string()),
            facts,
        })
    }

    /// Fails if no commit is known. The importer checks this last, so that a file can be validated
    /// outside a repository.
    pub fn require_revision(&self) -> Result<()> {
        if self.revision.commit.is_empty() {
            let why = "a build is named after its commit, and this is no git repository with one";
            let hint = "commit the files, or set VCSINFO_ID, VCSINFO_BRANCH and VCSINFO_NUMBER";
            return Err(Error::new(why).hint(hint));
        }
        Ok(())
    }

    pub fn project(&self) -> &str {
        &self.revision.name
    }

    pub fn native_platform(&self) -> String {
        match self.facts.arch.as_str() {
            "x86_64" => "linux/amd64".into(),
            "aarch64" => "linux/arm64".into(),
            other => format!("linux/{other}"),
        }
    }

    fn id(&self) -> String {
        format!("{}-{}-{}", self.revision.branch(), self.revision.release(), self.number)
    }

    pub fn default_tag(&self) -> String {
        as_tag(&self.id())
    }

    pub fn variables(&self, flags: &Flags, global: &Global) -> Variables {
        let Self { facts, revision, .. } = self;
        let computed = [
            ("BUILDRUNNER_ARCH", json!(flags.platform.as_ref().unwrap_or(&facts.arch))),
            ("BUILDRUNNER_PLATFORM", json!(facts.arch)),
            ("BUILDRUNNER_BUILD_NUMBER", json!(self.number)),
            ("BUILDRUNNER_BUILD_ID", json!(self.id())),
            ("BUILDRUNNER_BUILD_DOCKER_TAG", json!(self.default_tag())),
            ("BUILDRUNNER_BUILD_TIME", json!(self.clock.time.to_string())),
            ("BUILDRUNNER_STEPS", json!(flags.steps)),
            ("BUILDRUNNER_INVOKE_USER", json!(facts.user)),
            ("BUILDRUNNER_INVOKE_UID", json!(facts.uid)),
            ("BUILDRUNNER_INVOKE_GROUP", json!(facts.group)),
            ("BUILDRUNNER_INVOKE_GID", json!(facts.gid)),
            ("VCSINFO_NAME", json!(revision.name)),
            ("VCSINFO_BRANCH", json!(revision.branch())),
            ("VCSINFO_NUMBER", json!(revision.count.unwrap_or_default().to_string())),
            ("VCSINFO_ID", json!(revision.commit)),
            ("VCSINFO_SHORT_ID", json!(format!("{:.7}", revision.commit))),
            ("VCSINFO_MODIFIED", json!(revision.modified.to_string())),
            ("VCSINFO_RELEASE", json!(revision.release())),
        ];
        let mut own = Vec::from(computed.map(|(name, value)| (name.to_owned(), value)));
        own.extend(flags.push.then(|| ("BUILDRUNNER_DO_PUSH".into(), json!(1))));
        for variable in &global.env {
            set(&mut own, &variable.name, variable.value.value());
        }
        let inherited: Vec<_> = environment().filter(|(name, _)| is_inherited(name)).collect();
        own.retain(|(name, _)| inherited.iter().all(|(other, _)| other != name));
        Variables { own, inherited }
    }
}

impl Variables {
    pub fn log(&self) {
        self.own.iter().for_each(|(name, value)| info!("{name} is {value}"));
        self.inherited.iter().for_each(|(name, _)| info!("{name} is passed on"));
    }
}

impl Revision {
    /// Reads the revision from the `VCSINFO_*` variables, for version control systems other than
    /// git.
    fn of_environment() -> Option<Self> {
        let given = |name| std::env::var(format!("VCSINFO_{name}")).ok();
        let number = |name| given(name)?.parse().ok();
        Some(Self {
            commit: given("ID")?,
            name: given("NAME").unwrap_or_default(),
            branch: given("BRANCH"),
            count: number("NUMBER"),
            modified: number("MODIFIED").unwrap_or_default(),
        })
    }

    fn branch(&self) -> &str {
        self.branch.as_deref().unwrap_or("DETACHED")
    }

    fn release(&self) -> String {
        format!("{}.I{:.6}.M{}", self.count.unwrap_or_default(), self.commit, self.modified)
    }
}

/// Returns the host's variables, except those that are not UTF-8.
pub fn environment() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

pub fn is_inherited(name: &str) -> bool {
    INHERITED.iter().any(|start| name.starts_with(start))
}

/// Converts `text` to an image tag: lower case, with one `-` for each sequence of invalid
/// characters.
pub fn as_tag(text: &str) -> String {
    let is_valid = |c: &char| c.is_ascii_alphanumeric() || "-_.".contains(*c);
    let mut kept: Vec<_> = text.to_lowercase().chars().map(|c| Some(c).filter(is_valid)).collect();
    kept.dedup_by(|next, last| next.is_none() && last.is_none());
    kept.into_iter().map(|c| c.unwrap_or('-')).collect()
}
