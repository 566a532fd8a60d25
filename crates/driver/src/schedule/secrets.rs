//! Reads the values of `secrets`. A secret is read before the first step if possible, and otherwise
//! on first use. It is masked from that moment on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::{Need, Unresolved};
use playbook_format::mask::Mask;
use playbook_format::spec::{Secret, SecretSource};
use playbook_format::yaml::Node;
use playbook_format::{mask, paths, yaml};
use playbook_net::{credentials, docker_config};
use playbook_protocol::{Action, Failure, Job, Mount, MountReview, Stream};
use tokio::sync::Mutex;

use super::job_handle::JobEnd;
use super::{Scheduler, TaskInfo};
use crate::plan::{Plan, SecretUse, Step};

const MAX_BYTES: u64 = 1 << 20;

/// A secret's `within` and its name, since each playbook has names of its own.
type SecretKey = (Option<usize>, String);

fn key_of(secret: &Secret) -> SecretKey {
    (secret.within, secret.name.clone())
}

/// The secrets that a run has read so far.
#[derive(Default)]
pub struct Secrets {
    mask: Mask,
    values: RefCell<HashMap<SecretKey, String>>,
    /// Two steps that need a secret at once must not both run its command.
    fetching: Mutex<()>,
}

impl Secrets {
    /// Moves the variables out of the run's environment, so that no step or plugin inherits them.
    pub fn take_from_environment(plan: &Plan) -> Self {
        // A value from an importer overrides an inherited one.
        let declared = &plan.secrets;
        let given = &plan.mode.variables;
        let secrets = Self { mask: plan.run().mask().clone(), ..Self::default() };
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
            let inherited =
                plan.run().var_os(name).map(|value| value.to_string_lossy().into_owned());
            match (given.get(name), inherited.or_else(|| plan.files.secret(secret, name))) {
                (Some(value), _) => secrets.keep(secret, value.clone()),
                (None, Some(value)) if check_content(secret, &value).is_ok() => {
                    secrets.keep(secret, value);
                }
                _ => {}
            }
        }

        for (_, name) in variables() {
            plan.run().remove_var(name);
        }
        secrets
    }

    /// Reads the `env` and `file` secrets that the run will need, so that a missing secret stops
    /// the run before its first step.
    pub async fn read_ahead(&self, plan: &Plan, problems: &mut Diagnostics) {
        for SecretUse { name, step, is_certain } in &plan.secret_uses {
            let user = &plan.steps[step - 1];
            let Ok(secret) = plan.secret(user, name, user.span()) else { continue };
            let (value, may_change) = match &secret.source {
                _ if self.values.borrow().contains_key(&key_of(secret)) => continue,
                SecretSource::Env(variable) => (Err(unset(variable)), false),
                SecretSource::File(path, keys) => {
                    let path = paths::locate(&secret.folder, path);
                    let may_change = plan.may_be_made_before(*step, &path);
                    // Reading a pipe could wait for ever, or take the value from the step.
                    if path.exists() && !path.is_file() && (may_change || !is_certain) {
                        continue;
                    }
                    (
                        read_file(secret, &path, keys, plan, (user, &user.label(user.options())))
                            .await,
                        may_change,
                    )
                }
                SecretSource::Run(_) | SecretSource::Login(_) => continue,
            };
            match value {
                Ok(value) if may_change => self.mask.add(&value),
                Ok(value) => self.keep(secret, value),
                Err(failure) if *is_certain && !may_change => {
                    problems.push(unreadable(secret, failure));
                }
                Err(failure) => {
                    let needs = if *is_certain { "needs" } else { "may need" };
                    tracing::warn!(
                        "Step {step} {needs} the secret `{name}`, which cannot be read yet: {}",
                        failure.message
                    );
                }
            }
        }
    }

    fn keep(&self, secret: &Secret, value: String) {
        self.mask.add(&value);
        self.values.borrow_mut().insert(key_of(secret), value);
    }

    /// Returns a secret that has been read, or else asks for it to be fetched. A dry run never
    /// fetches, since it starts no command and reads no file.
    pub fn value(&self, secret: &Secret, is_dry: bool) -> Result<String, Unresolved> {
        let missing = || {
            if is_dry {
                Unresolved::Unknown
            } else {
                Unresolved::Need(Need::Secret(secret.name.clone()))
            }
        };
        self.values.borrow().get(&key_of(secret)).cloned().ok_or_else(missing)
    }

    pub(super) async fn fetch(
        &self,
        secret: &Secret,
        scheduler: &Scheduler<'_>,
        info: &Arc<TaskInfo>,
    ) -> Result<(), Diagnostic> {
        let _lock = self.fetching.lock().await;
        if !self.values.borrow().contains_key(&key_of(secret)) {
            let value = read(secret, scheduler, info)
                .await
                .map_err(|failure| unreadable(secret, failure))?;
            self.keep(secret, value);
        }
        Ok(())
    }
}

async fn read(
    secret: &Secret,
    scheduler: &Scheduler<'_>,
    info: &Arc<TaskInfo>,
) -> Result<String, Failure> {
    let mask = scheduler.plan.run().mask();
    let step = (&scheduler.plan.steps[info.step - 1], info.label.as_str());
    match &secret.source {
        SecretSource::Env(name) => Err(unset(name)),
        SecretSource::Run(text) => {
            let mut job = Job::of(Action::Script { text: text.clone(), shell: None });
            job.set_folder(&secret.folder);
            let JobEnd { outcome, report } = scheduler.jobs.start(job, info, None)?.end().await;
            // The command's stderr may contain the secret, as under `set -x`.
            mask.add(&String::from_utf8_lossy(&report.stdout));
            let stderr = mask::Stream::default().pass(mask, report.stderr.into(), true);
            scheduler.events.output(Some(scheduler.events.masked(info)), Stream::Stderr, stderr);
            outcome.and_then(|_| decode(report.stdout))
        }
        SecretSource::File(path, keys) => {
            read_file(secret, &paths::locate(&secret.folder, path), keys, scheduler.plan, step)
                .await
        }
        SecretSource::Login(registry) => {
            let folder =
                paths::resolve(&docker_config::folder(scheduler.plan.run()).unwrap_or_default());
            allowed(&folder, secret, scheduler.plan, step).await?;
            let found = credentials::find(registry, scheduler.plan.run())
                .await
                .map_err(|error| Failure::system(format!("{error:#}")))?;
            let (user, password) =
                found.and_then(|found| found.username.zip(found.password)).unzip();
            if let Some(password) = &password {
                mask.add(password);
            }
            Ok(user
                .zip(password)
                .map(|(user, password)| format!("{user}:{password}"))
                .unwrap_or_default())
        }
    }
}

/// Reads a `file` secret. `step` is the step that needs the secret, and its label.
async fn read_file(
    secret: &Secret,
    path: &Path,
    keys: &[String],
    plan: &Plan,
    step: (&Step, &str),
) -> Result<String, Failure> {
    let path = allowed(path, secret, plan, step).await?;
    let value = if keys.is_empty() {
        let mut bytes = Vec::new();
        fs_err::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        decode(bytes)?
    } else {
        value_in(&path, keys)?
    };
    check_content(secret, &value).map(|()| value)
}

/// Rejects an empty value, which is what a CI system gives for a secret that it lacks.
fn check_content(secret: &Secret, value: &str) -> Result<(), Failure> {
    if value.trim().is_empty() && !secret.allows_empty {
        return Err(
            Failure::system("it is empty").hint("if that is meant, add `allow_empty: true`")
        );
    }
    Ok(())
}

fn unset(variable: &str) -> Failure {
    Failure::system(format!("{variable} is not set, or is empty"))
        .hint("export it before the run; if it may be empty, add `allow_empty: true`")
}

fn unreadable(secret: &Secret, failure: Failure) -> Diagnostic {
    let message = format!("the secret `{}` cannot be read: {}", secret.name, failure.message);
    Diagnostic::from(Failure { message, ..failure }).at(&secret.span)
}

fn decode(bytes: Vec<u8>) -> Result<String, Failure> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Failure::system("it is over the limit of 1 MiB"));
    }
    let text = String::from_utf8(bytes)
        .map_err(|_| Failure::system("it is not UTF-8").hint("keep it in base64"))?;
    // An editor ends a password with a line break. A key of several lines may need its own.
    let line = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\n', '\r']);
    Ok(if line.contains('\n') { text } else { line.into() })
}

/// Checks `path` against the policy as a read-only mount, since reading it exposes as much.
async fn allowed(
    path: &Path,
    secret: &Secret,
    plan: &Plan,
    (step, label): (&Step, &str),
) -> Result<PathBuf, Failure> {
    let mount =
        Mount::bind(&path.display().to_string(), &format!("/run/secrets/{}", secret.name), false);
    let review = MountReview { mounts: vec![mount], ..MountReview::default() };
    let mut allowed = plan.policy.review(&step.volume_policies, label, review).await?;
    Ok(allowed.pop().map(|mount| mount.source.into()).unwrap_or_default())
}

/// Returns the text at `keys` in a YAML file. No error quotes the file, which may hold other
/// secrets.
fn value_in(path: &Path, keys: &[String]) -> Result<String, Failure> {
    let root = yaml::read_leniently(path)
        .ok_or_else(|| Failure::system(format!("{} is no YAML file", path.display())))?;
    let found = keys.iter().try_fold(&root, |node, key| node.child(key)).and_then(Node::text);
    found.map(Into::into).ok_or_else(|| {
        Failure::system(format!("{} has no text at `{}`", path.display(), keys.join(".")))
    })
}
