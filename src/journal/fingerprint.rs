//! What a run of a step was given, in parts, so that a change can be named.

use std::fs::File;
use std::io;
use std::path::Path;

use playbook_wire::{Action, Context, Digest, Job, frame};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest as _, Sha256};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Fingerprint {
    code: String,
    context: String,
    env: String,
    settings: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub sources: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub expects_failure: bool,
    /// Its `artifacts` and `commit`.
    #[serde(skip_serializing_if = "String::is_empty")]
    keep: String,
}

impl Fingerprint {
    /// `globs` are its `sources` and `generates`.
    pub fn of(job: &Job, context: &Context, globs: [&[String]; 2]) -> Self {
        let environment = &job.environment;
        let file = match &job.action {
            Action::Python(function) => Some(file_digest(&function.source)),
            Action::File(edit) => edit.copied().map(|from| {
                file_digest(&Path::new(environment.cwd.as_deref().unwrap_or(".")).join(from))
            }),
            _ => None,
        };
        let containers =
            job.route.container.iter().flat_map(playbook_wire::Container::with_services);
        let passed = containers
            .flat_map(|container| &container.environment)
            .filter(|(_, value)| value.is_none());
        let passed: Vec<_> = passed.map(|(name, _)| std::env::var(name).ok()).collect();
        // A job's name has its step's number, which is no part of its work. Nor is `--resume`.
        let mut route = job.route.clone();
        route.slurm.iter_mut().for_each(|slurm| slurm.name.clear());
        route.remote.iter_mut().for_each(|remote| remote.continues = false);
        Self {
            code: lasting_digest(&(&job.action, file)),
            context: digest(context),
            env: digest(&(&environment.variables, passed)),
            settings: lasting_digest(&(
                &route,
                &environment.cwd,
                &environment.python,
                environment.gpus,
                globs,
            )),
            keep: if job.keep.artifacts.is_some() || job.keep.commit.is_some() {
                lasting_digest(&job.keep)
            } else {
                String::new()
            },
            ..Self::default()
        }
    }

    /// What differs from `old`, as in "its code has changed".
    pub fn change(&self, old: &Self) -> Option<&'static str> {
        let parts = [
            (self.code != old.code, "its code has changed"),
            (self.context != old.context, "its context has changed"),
            (self.env != old.env, "its `env` or a value in its script has changed"),
            (
                self.settings != old.settings || self.expects_failure != old.expects_failure,
                "its settings have changed",
            ),
            (self.keep != old.keep, "its `artifacts` or `commit` have changed"),
            (self.sources != old.sources, "its `sources` have changed"),
        ];
        parts.into_iter().find_map(|(differs, what)| differs.then_some(what))
    }
}

pub fn digest(value: &impl Serialize) -> String {
    hexadecimal(first_half(Digest::of(&frame::to_bytes(value).unwrap_or_default())))
}

/// It leaves out the fields that are empty, so that a release which adds one repeats no work.
fn lasting_digest(value: &impl Serialize) -> String {
    fn prune(value: &mut Value) -> bool {
        match value {
            Value::Null | Value::Bool(false) => return false,
            Value::Array(items) => {
                for item in &mut *items {
                    prune(item);
                }
                return !items.is_empty();
            }
            Value::Object(fields) => {
                fields.retain(|_, field| prune(field));
                fields.sort_keys();
            }
            _ => {}
        }
        true
    }
    // A path that is not UTF-8 has no JSON.
    let Ok(mut json) = serde_json::to_value(value) else { return digest(value) };
    prune(&mut json);
    digest(&json.to_string())
}

/// For a file that cannot be read, a text that says so.
pub(super) fn file_digest(path: &Path) -> String {
    let read = File::open(path).and_then(|file| digest_of_contents(&file));
    read.map_or_else(|error| error.kind().to_string(), |(digest, _)| hexadecimal(digest))
}

/// With their length.
pub(super) fn digest_of_contents(mut file: &File) -> io::Result<([u8; 16], u64)> {
    let mut hasher = Sha256::new();
    let length = io::copy(&mut file, &mut hasher)?;
    Ok((first_half(Digest(hasher.finalize().into())), length))
}

pub(super) fn first_half(digest: Digest) -> [u8; 16] {
    *digest.0.first_chunk().unwrap_or(&[0; 16])
}

pub(super) fn hexadecimal(digest: [u8; 16]) -> String {
    format!("{:032x}", u128::from_be_bytes(digest))
}
