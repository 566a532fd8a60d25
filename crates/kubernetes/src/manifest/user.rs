//! The user and the rights of a pod's containers. The defaults pass the `restricted` level.

use nix::unistd::{getegid, geteuid};
use playbook_protocol::{Container, User};
use serde_json::{Value, json};

/// The ids that stand in for a caller who is root, as in distroless images.
const NON_ROOT: u32 = 65532;

/// The uid and the gid that `user` stands for, or `None` for the image's own.
pub fn ids(user: &User) -> Option<(u32, u32)> {
    match user {
        User::Caller | User::Dynamic if geteuid().is_root() => Some((NON_ROOT, NON_ROOT)),
        User::Caller | User::Dynamic => Some((geteuid().as_raw(), getegid().as_raw())),
        User::Root => Some((0, 0)),
        User::Image => None,
        User::Named(text) => {
            let (uid, gid) = text.split_once(':').unwrap_or((text, text));
            uid.parse().ok().zip(gid.parse().ok())
        }
    }
}

/// The fields of a security context that choose `user`.
fn run_as(user: &User) -> Value {
    match ids(user) {
        Some((uid, gid)) => json!({"runAsUser": uid, "runAsGroup": gid, "runAsNonRoot": uid != 0}),
        None => json!({}),
    }
}

/// The pod's security context. Containers without a user of their own get the step's.
pub fn pod_context(step: &Container) -> Value {
    let mut context = run_as(&step.user);
    context["seccompProfile"] = json!({"type": "RuntimeDefault"});
    context
}

/// The security context of a container that asks for nothing.
pub fn hardened() -> Value {
    json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}})
}

/// The security context of `container`, which is `step` or one of its services.
pub fn context(container: &Container, step: &Container) -> Value {
    let is_step = std::ptr::eq(container, step);
    let user = if container.user == User::Image { &step.user } else { &container.user };
    // An image's entrypoint that starts as root needs the usual capabilities to leave root.
    let is_usual =
        *user == User::Root || container.is_unhardened || !is_step && *user == User::Image;
    let options = &container.options;
    let forbids_gain = options.security_opt.iter().any(|it| it == "no-new-privileges");
    let mut context = if is_step { json!({}) } else { run_as(&container.user) };
    // Kubernetes refuses to forbid what these two rights allow anyway.
    let must_allow_gain = options.privileged || options.cap_add.iter().any(|it| it == "SYS_ADMIN");
    context["allowPrivilegeEscalation"] =
        json!(must_allow_gain || container.is_unhardened && !forbids_gain);
    context["capabilities"] = json!({
        "add": options.cap_add,
        "drop": if is_usual { json!(options.cap_drop) } else { json!(["ALL"]) },
    });
    context["privileged"] = json!(options.privileged.then_some(true));
    context["readOnlyRootFilesystem"] = json!(options.read_only.then_some(true));
    context
}
