//! Reads the values of `secrets`. A secret is read before the first step if possible, and otherwise
//! on first use. It is masked from that moment on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::{Need, Unresolved};
use playbook_format::lookalike::is_blank;
use playbook_format::mask::Mask;
use playbook_format::spec::{Secret, SecretSource};
use playbook_format::yaml::Node;
use playbook_format::{paths, yaml};
use playbook_net::{credentials, docker_config};
use playbook_protocol::{Failure, Mount, MountReview, Plugin};
use tokio::sync::Mutex;

use super::{Scheduler, TaskInfo, secret_command};
use crate::plan::{Plan, SecretUse, Step};

/// When a secret is read, and for whom.
#[derive(Clone, Copy)]
pub(super) enum Moment<'a, 's> {
    /// Before the run, for this step. No command may start yet.
    Ahead(&'a Step),
    /// At the run's start, for an observer.
    Start,
    Task(&'a Scheduler<'s>, &'a Arc<TaskInfo>),
}

/// A secret's `within` and its name, since each playbook has names of its own.
type SecretKey = (Option<usize>, String);

fn key_of(secret: &Secret) -> SecretKey {
    (secret.within, secret.name.clone())
}

/// The secrets that a run has read so far.
#[derive(Default)]
pub struct Secrets {
    mask: Mask,
    pub(super) values: RefCell<HashMap<SecretKey, String>>,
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
        secrets.add_carried(plan);
        secrets
    }

    /// Reads the secrets that the run will need and that take no command, so that a missing secret
    /// stops the run before its first step.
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
                        read_file(
                            secret,
                            &path,
                            keys,
                            plan,
                            (&user.volume_policies, &user.label(user.options())),
                        )
                        .await,
                        may_change,
                    )
                }
                // A source is not asked for a secret that the run may never use.
                SecretSource::Plugin { .. } if *is_certain && !plan.may_be_served_before(*step) => {
                    if problems.fault().is_none()
                        && let Err(Unresolved::Error(error)) =
                            self.obtain(secret, plan, Moment::Ahead(user), &[]).await
                    {
                        problems.push(*error);
                    }
                    continue;
                }
                SecretSource::Run(_) | SecretSource::Login(_) | SecretSource::Plugin { .. } => {
                    continue;
                }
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

    pub(super) fn keep(&self, secret: &Secret, value: String) {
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
    ) -> Result<(), Unresolved> {
        let _lock = self.fetching.lock().await;
        self.obtain(secret, scheduler.plan, Moment::Task(scheduler, info), &[]).await
    }

    /// Reads `secret` unless it is known. `Unresolved::Unknown` means that it is too early for
    /// that. `waiting` names the secrets whose plugins need this one.
    pub(super) async fn obtain(
        &self,
        secret: &Secret,
        plan: &Plan,
        moment: Moment<'_, '_>,
        waiting: &[String],
    ) -> Result<(), Unresolved> {
        if self.values.borrow().contains_key(&key_of(secret)) {
            return Ok(());
        }
        let value = match (&secret.source, moment) {
            (SecretSource::Plugin { reference, .. }, _) => {
                Box::pin(self.ask_plugin(secret, reference, plan, moment, waiting)).await?
            }
            (SecretSource::Run(_) | SecretSource::Login(_), Moment::Ahead(_)) => {
                return Err(Unresolved::Unknown);
            }
            (SecretSource::File(path, _), Moment::Ahead(step))
                if plan.may_be_made_before(step.number, &paths::locate(&secret.folder, path)) =>
            {
                return Err(Unresolved::Unknown);
            }
            _ => read(secret, plan, moment).await.map_err(|failure| unreadable(secret, failure))?,
        };
        self.keep(secret, value);
        Ok(())
    }

    /// Awaits `work`, and then forgets the files that it has read, which a step may still rewrite.
    pub(super) async fn forgetting_files<T>(
        &self,
        plan: &Plan,
        work: impl Future<Output = T>,
    ) -> T {
        let files = plan.secrets.iter().filter(|it| matches!(it.source, SecretSource::File(..)));
        let unread: Vec<_> =
            files.map(key_of).filter(|key| !self.values.borrow().contains_key(key)).collect();
        let outcome = work.await;
        self.values.borrow_mut().retain(|key, _| !unread.contains(key));
        outcome
    }
}

/// Reads a secret that comes from no plugin.
async fn read(secret: &Secret, plan: &Plan, moment: Moment<'_, '_>) -> Result<String, Failure> {
    let mask = plan.run().mask();
    let (step, label) = match moment {
        Moment::Ahead(step) => (Some(step), step.label(step.options())),
        // The first step has the volume policies of the main playbook.
        Moment::Start => (plan.steps.first(), String::new()),
        Moment::Task(_, info) => (Some(&plan.steps[info.step - 1]), info.label.clone()),
    };
    let step = (step.map_or(&[][..], |step| &step.volume_policies[..]), label.as_str());
    match &secret.source {
        SecretSource::Env(name) => Err(unset(name)),
        SecretSource::Plugin { .. } => Err(Failure::system("its plugin has not been asked")),
        SecretSource::Run(script) => {
            decode(secret_command::output(secret, script, plan, moment).await?)
        }
        SecretSource::File(path, keys) => {
            read_file(secret, &paths::locate(&secret.folder, path), keys, plan, step).await
        }
        SecretSource::Login(registry) => {
            let folder = paths::resolve(&docker_config::folder(plan.run()).unwrap_or_default());
            allowed(&folder, secret, plan, step).await?;
            let found = credentials::find(registry, plan.run())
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

/// Reads a `file` secret. `step` has the volume policies and the label of the step that needs it.
pub(super) async fn read_file(
    secret: &Secret,
    path: &Path,
    keys: &[String],
    plan: &Plan,
    step: (&[Plugin], &str),
) -> Result<String, Failure> {
    if let Some(carried) = plan.policy.driver().relocation.file_secret(secret, path) {
        return Ok(carried.into());
    }
    let path = allowed(path, secret, plan, step).await?;
    let value = if keys.is_empty() {
        let mut bytes = Vec::new();
        fs_err::File::open(path)?.take(Secret::MAX_BYTES + 1).read_to_end(&mut bytes)?;
        decode(bytes).inspect(|value| warn_of_spaces(secret, value))?
    } else {
        value_in(&path, keys)?
    };
    check_content(secret, &value).map(|()| value)
}

/// A password may end in a space, so the space stays. Far more often an editor has added it, or the
/// `echo` of Windows.
fn warn_of_spaces(secret: &Secret, value: &str) {
    let visible = value.trim_matches(is_blank);
    if visible != value && !visible.is_empty() && !visible.contains('\n') {
        let name = &secret.name;
        tracing::warn!(
            "The file of the secret `{name}` has white space around the value, which counts as part of it"
        );
    }
}

/// Rejects an empty value, which is what a CI system gives for a secret that it lacks.
pub(super) fn check_content(secret: &Secret, value: &str) -> Result<(), Failure> {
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

pub(super) fn unreadable(secret: &Secret, failure: Failure) -> Diagnostic {
    let message = format!("the secret `{}` cannot be read: {}", secret.name, failure.message);
    Diagnostic::from(Failure { message, ..failure }).at(&secret.span)
}

pub(super) fn decode(bytes: Vec<u8>) -> Result<String, Failure> {
    if bytes.len() as u64 > Secret::MAX_BYTES {
        return Err(Failure::system("it is over the limit of 1 MiB"));
    }
    let text = String::from_utf8(bytes).map_err(|_| {
        Failure::system("it is not UTF-8")
            .hint("save it as UTF-8: Windows PowerShell's `>` writes UTF-16")
            .hint("keep a binary secret in base64")
    })?;
    let text = text.trim_start_matches('\u{FEFF}');
    // An editor ends a password with a line break. A key of several lines may need its own.
    let (line, rest) = text.split_once('\n').unwrap_or((text, ""));
    Ok(if rest.trim().is_empty() { line.trim_end_matches('\r') } else { text }.into())
}

/// Checks `path` against the policy as a read-only mount, since reading it exposes as much.
async fn allowed(
    path: &Path,
    secret: &Secret,
    plan: &Plan,
    (volume_policies, label): (&[Plugin], &str),
) -> Result<PathBuf, Failure> {
    let mount =
        Mount::bind(&path.display().to_string(), &format!("/run/secrets/{}", secret.name), false);
    let review = MountReview { mounts: vec![mount], ..MountReview::default() };
    let mut allowed = plan.policy.review(volume_policies, label, review).await?;
    Ok(allowed.pop().map(|mount| mount.source.into()).unwrap_or_default())
}

/// Returns the text at `keys` in a YAML file. No error quotes the file, which may hold other
/// secrets.
fn value_in(path: &Path, keys: &[String]) -> Result<String, Failure> {
    let mut problems = Diagnostics::default();
    let Some(root) = yaml::read_typed(path, &mut problems) else {
        return Err(match problems.first_error().and_then(|error| error.span.as_ref()) {
            Some(span) => Failure::system(format!("{span} is not valid YAML in UTF-8 or UTF-16")),
            None => problems.first_failure(),
        });
    };
    let found = keys.iter().try_fold(&root, |node, key| node.child(key));
    // The file may be another tool's, so only a mistake on the value's own line counts.
    let is_mistaken = |node: &&Node| {
        problems.in_file_order().iter().any(|error| {
            let mut spans = error.span.iter().chain(error.related.iter().map(|(span, _)| span));
            spans.any(|span| span.line() == node.span.line())
        })
    };
    if let Some(node) = found.filter(is_mistaken) {
        let causes = "curly quotes, a no-break space, a tag or a key that is set twice";
        return Err(Failure::system(format!("{} has {causes}", node.span))
            .hint("set the key once, with its value in straight quotes"));
    }
    found.and_then(Node::text).map(Into::into).ok_or_else(|| {
        Failure::system(format!("{} has no text at `{}`", path.display(), keys.join(".")))
    })
}
