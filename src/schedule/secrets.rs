//! The values of `secrets`. Each is read on its first use, and masked from then on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::env;
use std::io::Read;
use std::rc::Rc;

use playbook_wire::{Action, Failure, Job, Mount, Review, Stream};
use tokio::sync::Mutex;

use super::{Note, Run, Schedule};
use crate::diagnostic::Diagnostic;
use crate::expression::{Halt, Need};
use crate::spec::{Secret, SecretSource};
use crate::{folders, mask};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Secrets {
    values: RefCell<HashMap<String, String>>,
    /// Two steps that need a secret at once must not both run its command.
    fetching: Mutex<()>,
}

impl Secrets {
    /// Moves the variables out of our own environment, so that no step or plugin inherits them.
    pub fn take_from_environment(declared: &[Secret]) -> Self {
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
            if let Some(value) = env::var_os(name) {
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
        SecretSource::File(path) => {
            let path = folders::locate(".".as_ref(), path).display().to_string();
            let review = Review {
                mounts: vec![Mount::bind(&path, &format!("/run/secrets/{}", secret.name), false)],
                ..Review::default()
            };
            let allowed = schedule
                .plan
                .policy
                .review(&schedule.plan.volume_policies, &run.label, review)
                .await?;
            let mut bytes = Vec::new();
            for mount in allowed {
                fs_err::File::open(mount.source)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
            }
            bytes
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
