//! The values of `secrets`. Each is read on its first use, and masked from then on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::env;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_wire::{Action, Failure, Job, Mount, Review, Stream};
use tokio::sync::Mutex;

use super::{Note, Run, Schedule};
use crate::diagnostic::Diagnostic;
use crate::expression::{Halt, Need};
use crate::spec::{Secret, SecretSource};
use crate::yaml::{self, Node};
use crate::{docker, folders, mask};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Secrets {
    values: RefCell<HashMap<String, String>>,
    /// Two steps that need a secret at once must not both run its command.
    fetching: Mutex<()>,
}

impl Secrets {
    /// Moves the variables out of our own environment, so that no step or plugin inherits them.
    /// `given` are values from an importer, which come first.
    pub fn take_from_environment(declared: &[Secret], given: &HashMap<String, String>) -> Self {
        let secrets = Self::default();
        let variables = || {
            declared.iter().filter_map(|secret| {
                if let SecretSource::Env(name) = &secret.source {
                    Some((secret, name))
                } else {
                    None
                }
            })
        };
        for (secret, name) in variables() {
            if let Some(value) = given.get(name).map(Into::into).or_else(|| env::var_os(name)) {
                secrets.keep(secret, value.to_string_lossy().into());
            }
        }
        for (_, name) in variables() {
            // SAFETY: no step has started, and the only other threads, which print and compile,
            // do not read the environment outside Rust's own lock.
            unsafe { env::remove_var(name) };
        }
        secrets
    }

    fn keep(&self, secret: &Secret, value: String) {
        mask::add(&value);
        self.values.borrow_mut().insert(secret.name.clone(), value);
    }

    /// A dry run starts no command and reads no file.
    pub fn value(&self, secret: &Secret, is_dry: bool) -> Result<String, Halt> {
        let missing =
            || if is_dry { Halt::Unknown } else { Halt::Need(Need::Secret(secret.name.clone())) };
        self.values.borrow().get(&secret.name).cloned().ok_or_else(missing)
    }

    pub(super) async fn fetch(
        &self,
        secret: &Secret,
        schedule: &Schedule<'_>,
        run: &Rc<Run>,
    ) -> Result<(), Diagnostic> {
        let _turn = self.fetching.lock().await;
        if !self.values.borrow().contains_key(&secret.name) {
            let value = read(secret, schedule, run).await.map_err(|mut failure| {
                failure.message =
                    format!("the secret `{}` cannot be read: {}", secret.name, failure.message);
                Diagnostic::from(failure).at(&secret.span)
            })?;
            self.keep(secret, value);
        }
        Ok(())
    }
}

async fn read(secret: &Secret, schedule: &Schedule<'_>, run: &Rc<Run>) -> Result<String, Failure> {
    let bytes = match &secret.source {
        SecretSource::Env(name) => {
            return Err(
                Failure::system(format!("{name} is not set")).hint("export it before the run")
            );
        }
        SecretSource::Run(text) => {
            let (outcome, learned) = schedule
                .jobs
                .start(Job::of(Action::Script { text: text.clone(), shell: None }), run, None)?
                .end()
                .await;
            // What it says may hold the secret, as under `set -x`.
            mask::add(&String::from_utf8_lossy(&learned.captured));
            let remarks = mask::Stream::default().pass(learned.remarks.into(), true);
            schedule.observer.note(Note::Output(Some(run), Stream::Stderr, remarks));
            outcome.map(|_| learned.captured)?
        }
        SecretSource::File(path, keys) => {
            let path = allowed(&folders::locate(".".as_ref(), path), secret, schedule, run).await?;
            if !keys.is_empty() {
                return value_in(&path, keys);
            }
            let mut bytes = Vec::new();
            fs_err::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
            bytes
        }
        SecretSource::Login(registry) => {
            let folder = folders::resolve(&docker::configuration_folder().unwrap_or_default());
            allowed(&folder, secret, schedule, run).await?;
            let found = docker::credentials::find(registry)
                .await
                .map_err(|error| Failure::system(format!("{error:#}")))?;
            let (user, password) =
                found.and_then(|found| found.username.zip(found.password)).unzip();
            if let Some(password) = &password {
                mask::add(password);
            }
            return Ok(user
                .zip(password)
                .map(|(user, password)| format!("{user}:{password}"))
                .unwrap_or_default());
        }
    };
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Failure::system("it is over the limit of 1 MiB"));
    }
    let text = String::from_utf8(bytes)
        .map_err(|_| Failure::system("it is not UTF-8").hint("keep it in base64"))?;
    // An editor ends a password with a line break. A key of several lines may need its own.
    let line = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\n', '\r']);
    Ok(if line.contains('\n') { text } else { line.into() })
}

/// Reading it is as good as mounting it.
async fn allowed(
    path: &Path,
    secret: &Secret,
    schedule: &Schedule<'_>,
    run: &Run,
) -> Result<PathBuf, Failure> {
    let mount =
        Mount::bind(&path.display().to_string(), &format!("/run/secrets/{}", secret.name), false);
    let (plan, review) = (schedule.plan, Review { mounts: vec![mount], ..Review::default() });
    let mut allowed = plan.policy.review(&plan.volume_policies, &run.label, review).await?;
    Ok(allowed.pop().map(|mount| mount.source.into()).unwrap_or_default())
}

/// No error shows a line of the file, which may hold other secrets.
fn value_in(path: &Path, keys: &[String]) -> Result<String, Failure> {
    let root = yaml::read_leniently(path)
        .ok_or_else(|| Failure::system(format!("{} is no YAML file", path.display())))?;
    let found = keys.iter().try_fold(&root, |node, key| node.child(key)).and_then(Node::text);
    found.map(Into::into).ok_or_else(|| {
        Failure::system(format!("{} has no text at `{}`", path.display(), keys.join(".")))
    })
}
