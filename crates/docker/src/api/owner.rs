//! Which run a container, network or volume belongs to, and whether that run is still alive.

use std::collections::HashMap;
use std::io;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use playbook_system::machine::here;
use playbook_system::random;
use playbook_system::run_context::RunContext;

pub const LABEL: &str = "playbook.owner";

/// The label whose value is the working directory of the run.
pub const FOLDER_LABEL: &str = "playbook.dir";

pub const NAME_START: &str = "playbook-commit-";

pub enum Fate {
    Running,
    Over,
    /// It is another user's, or ran where our locks do not reach.
    Unknown,
}

/// This run as the label's value: `HOST/UID/BOOT/NETWORK NAMESPACE/RUN`. From here on, it holds a
/// lock of that name.
pub fn own(run: &RunContext) -> io::Result<String> {
    run.hold_liveness_lock()?;
    Ok(format!("{}/{}", here().join("/"), run.id()))
}

/// A new name for a container that can have no label, since an image of it would keep that.
pub fn as_name(run: &RunContext) -> io::Result<String> {
    Ok(format!("{NAME_START}{:x}.{}", random::number(), URL_SAFE_NO_PAD.encode(own(run)?)))
}

/// The value that the label of the container with that name would have.
pub fn in_name(name: &str) -> Option<String> {
    let (_, owner) = name.strip_prefix(NAME_START)?.split_once('.')?;
    String::from_utf8(URL_SAFE_NO_PAD.decode(owner).ok()?).ok()
}

pub fn fate_of(labels: &HashMap<String, String>) -> Fate {
    labels.get(LABEL).map_or(Fate::Unknown, |label| fate(label))
}

pub fn fate(label: &str) -> Fate {
    let [our_host, our_uid, our_boot, our_namespace] = here();
    match label.split('/').collect::<Vec<_>>()[..] {
        [_, uid, ..] if uid != our_uid && our_uid != "0" => Fate::Unknown,
        [_, _, boot, namespace, run] if boot == our_boot && namespace == our_namespace => {
            if RunContext::is_alive(run) {
                Fate::Running
            } else {
                Fate::Over
            }
        }
        [host, _, boot, _, _] if host == our_host && boot != our_boot => Fate::Over,
        _ => Fate::Unknown,
    }
}
