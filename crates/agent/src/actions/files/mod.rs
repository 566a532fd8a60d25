//! `sys_file`, `sys_replace` and `sys_merge`. These built-ins start no program, so they work in an
//! empty image.

mod comments;
mod merge;
mod replace;
mod replacement;
mod write;

use std::io;
use std::io::Write;
use std::path::Path;

use playbook_format::diagnostic::shorten;
use playbook_format::paths::locate;
use playbook_protocol::{Change, Failure, FileEdit, JobEvent, Outcome, Value};
use playbook_system::channel::JobLink;

use self::replacement::Replacement;

/// Applies `edit`. If the path is a symlink, the link stays and its target is changed.
pub async fn edit(edit: &FileEdit, cwd: &Path, link: &JobLink) -> Outcome {
    link.emit(JobEvent::Started);
    let path = locate(cwd, &edit.path);
    let private_mode = (edit.is_secret && !path.exists()).then_some(0o600);
    let changed = match &edit.change {
        Change::Write { contents, sha256, mode, owner } => {
            let written =
                link.unless_signalled(write::write(&path, contents, *sha256, cwd, link)).await?;
            let owner = owner.as_deref().map(write::owner).transpose()?;
            return written
                .finish(mode.or(private_mode), owner)
                .map(|()| Value::Null)
                .map_err(cannot("write", &path));
        }
        Change::Replace { from, is_pattern, to, which, optional } => {
            let old = std::fs::read(&path).map_err(cannot("read", &path))?;
            let new = replace::replace(&old, from, *is_pattern, to, *which, &edit.path)?;
            if new.is_none() && !optional {
                let message = format!("nothing in {} matches `{}`", edit.path, shorten(from, 200));
                return Err(Failure::step(message)
                    .hint("if that may happen, as in a second run, add `optional: true`"));
            }
            new.filter(|new| *new != old)
        }
        Change::Merge(data) => merge::merge(&path, data)?,
    };
    if let Some(bytes) = changed {
        let save = || {
            let mut new = Replacement::new(&path)?;
            new.file().write_all(&bytes)?;
            new.finish(private_mode, None)
        };
        save().map_err(cannot("write", &path))?;
    }
    Ok(Value::Null)
}

fn cannot(verb: &str, path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| Failure::step(format!("cannot {verb} {}: {error}", path.display()))
}
