//! An admission plugin that denies a task which uses an image without naming its digest.

use playbook_sdk::admission::{Decision, Task};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Result, host};
use serde::Deserialize;
use wildmatch::WildMatch;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, admission: admit);

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// Globs over the names of images that need no digest, as they are written.
    #[serde(default)]
    except: Vec<String>,
}

fn admit(task: &Task) -> Result<Decision> {
    let Config { except } = host::config()?;
    let is_excepted = |name: &str| except.iter().any(|glob| matches(glob, name));
    // An image that gets an excepted name can be run by that name, so it counts as used.
    let gives_exception =
        task.images.iter().any(|image| image.role == "output" && is_excepted(&image.name));
    let mut unpinned: Vec<_> = (task.images.iter())
        .filter(|image| image.is_used() || gives_exception && image.role != "output")
        .filter(|image| !is_pinned(&image.name) && !is_excepted(&image.name))
        .map(|image| format!("`{}`", image.name))
        .collect();
    unpinned.sort();
    unpinned.dedup();
    let verb = match unpinned.len() {
        0 => return Ok(Decision::Allow),
        1 => "is",
        _ => "are",
    };
    Ok(Decision::Deny(format!(
        "{} {verb} not pinned; write `NAME@sha256:DIGEST`, or the `id` that a build returns",
        unpinned.join(", ")
    )))
}

/// Whether `name` can stand for only one image: it has a digest, is an image's id, or is `scratch`.
fn is_pinned(name: &str) -> bool {
    let last = name.rsplit_once('@').map_or(name, |(_, digest)| digest);
    let is_digit = |digit: u8| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
    let digits = last.strip_prefix("sha256:");
    name == "scratch"
        || digits.is_some_and(|digits| digits.len() == 64 && digits.bytes().all(is_digit))
}

/// Whether `glob` matches `name`, with or without its tag. The part before the first `/` is matched
/// on its own, so that a `*` in a registry's name cannot match a folder of another registry.
fn matches(glob: &str, name: &str) -> bool {
    let part = |glob: &str, text: &str| WildMatch::new(glob).matches(text);
    let whole = |name: &str| match (glob.split_once('/'), name.split_once('/')) {
        (Some((first, rest)), Some((registry, path))) => part(first, registry) && part(rest, path),
        (None, None) => part(glob, name),
        _ => false,
    };
    let untagged = name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
    // A Dockerfile's variable could stand for any image.
    !name.contains(['$', '\\']) && (whole(name) || untagged.is_some_and(|(name, _)| whole(name)))
}
