//! Which run a container, network or volume belongs to, and whether that run is still alive.

use std::collections::HashMap;
use std::io;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use playbook_system::machine::identity_parts;
use playbook_system::random;
use playbook_system::run_context::RunContext;

/// The label whose value identifies the run that owns a resource.
pub const LABEL: &str = "playbook.owner";

/// The label whose value is the working directory of the run.
pub const FOLDER_LABEL: &str = "playbook.dir";

/// The prefix of a container's name that encodes the container's owner.
pub const NAME_PREFIX: &str = "playbook-commit-";

/// Whether the run that owns a resource is alive.
pub enum OwnerStatus {
    Running,
    Ended,
    /// The run is another user's, or ran where this process cannot see its lock.
    Unknown,
}

/// Returns the owner label's value for `run`: `HOST/UID/BOOT/NETWORK NAMESPACE/RUN`. From this call
/// on, the run holds the lock that shows it to be alive.
pub fn label_value(run: &RunContext) -> io::Result<String> {
    run.hold_liveness_lock()?;
    Ok(format!("{}/{}", identity_parts().join("/"), run.id()))
}

/// Returns a new name that encodes the owner, for a container that cannot have the owner label
/// because an image of the container would keep the label.
pub fn encode_in_name(run: &RunContext) -> io::Result<String> {
    Ok(format!("{NAME_PREFIX}{:x}.{}", random::number(), URL_SAFE_NO_PAD.encode(label_value(run)?)))
}

/// Returns the owner label's value that `encode_in_name` put into `name`.
pub fn decode_from_name(name: &str) -> Option<String> {
    let (_, owner) = name.strip_prefix(NAME_PREFIX)?.split_once('.')?;
    String::from_utf8(URL_SAFE_NO_PAD.decode(owner).ok()?).ok()
}

pub fn owner_status(labels: &HashMap<String, String>) -> OwnerStatus {
    labels.get(LABEL).map_or(OwnerStatus::Unknown, |label| status_of_label(label))
}

pub fn status_of_label(label: &str) -> OwnerStatus {
    let [our_host, our_uid, our_boot, our_namespace] = identity_parts();
    match label.split('/').collect::<Vec<_>>()[..] {
        [_, uid, ..] if uid != our_uid && our_uid != "0" => OwnerStatus::Unknown,
        [_, _, boot, namespace, run] if boot == our_boot && namespace == our_namespace => {
            if RunContext::is_alive(run) {
                OwnerStatus::Running
            } else {
                OwnerStatus::Ended
            }
        }
        [host, _, boot, _, _] if host == our_host && boot != our_boot => OwnerStatus::Ended,
        _ => OwnerStatus::Unknown,
    }
}
