//! Decides who a container may run as, by the policy's `docker.users`.

use playbook_format::spec::AllowList;
use playbook_protocol::{Container, User};
use playbook_system::run_context::RunContext;

pub const NO_NEW_PRIVILEGES: &str = "no-new-privileges";

/// The capabilities with which a process can act as another user. Podman gives added capabilities
/// to any user, and not only to root.
pub const IMPERSONATING: [&str; 11] = [
    "ALL",
    "CHOWN",
    "DAC_OVERRIDE",
    "DAC_READ_SEARCH",
    "FOWNER",
    "SETFCAP",
    "SETGID",
    "SETUID",
    "SYS_ADMIN",
    "SYS_MODULE",
    "SYS_RAWIO",
];

/// Lists the settings of `container` that `users` forbids, each as its key and its value.
pub fn forbidden<'a>(users: &AllowList, container: &'a Container) -> Vec<(&'static str, &'a str)> {
    let mut settings = Vec::new();
    if !allows(users, &container.user) {
        settings.push(("impersonate", written(&container.user)));
    }
    if !allows(users, &User::Root) {
        let options = &container.options;
        let added = options.cap_add.iter().filter(|name| IMPERSONATING.contains(&name.as_str()));
        settings.extend(added.map(|name| ("cap_add", name.as_str())));
        let lifts_guard = |option: &&String| {
            option.starts_with(NO_NEW_PRIVILEGES)
                && !["", ":true", "=true"].contains(&&option[NO_NEW_PRIVILEGES.len()..])
        };
        let lifting = options.security_opt.iter().filter(lifts_guard);
        settings.extend(lifting.map(|option| ("security_opt", option.as_str())));
        settings.extend(options.privileged.then_some(("privileged", "true")));
    }
    settings
}

/// Keeps `container` from becoming root on its way, unless `users` allows root.
pub fn confine(users: &AllowList, container: &mut Container, run: &RunContext) {
    if allows(users, &User::Root) {
        return;
    }
    // An image may hold a program with the setuid bit.
    forbid_new_privileges(container);
    // The engine puts a uid that the image does not know into root's group.
    if let User::Named(name) = &mut container.user
        && is_uid(name)
    {
        *name = format!("{name}:{name}");
    }
    // `dynamic` starts as root, when an image's entrypoint or its `ld.so.preload` could take over.
    if container.user == User::Dynamic {
        container.user = User::Caller;
        if run.is_first_warning("dynamic user forbidden") {
            tracing::warn!(
                "`impersonate: dynamic` counts as `true`, since the operator's policy lets no \
                 container start as root ({})",
                users.span
            );
        }
    }
}

pub fn forbid_new_privileges(container: &mut Container) {
    let options = &mut container.options.security_opt;
    if !options.iter().any(|option| option.starts_with(NO_NEW_PRIVILEGES)) {
        options.push(NO_NEW_PRIVILEGES.into());
    }
}

fn written(user: &User) -> &str {
    match user {
        User::Caller => "true",
        User::Dynamic => "dynamic",
        User::Root => "root",
        User::Image => "false",
        User::Named(text) => text,
    }
}

pub fn allows(users: &AllowList, user: &User) -> bool {
    users.patterns.iter().any(|pattern| match (pattern.as_str(), user) {
        ("*", _) | ("self", User::Caller | User::Dynamic) | ("image", User::Image) => true,
        ("self" | "image", _) | (_, User::Caller | User::Dynamic | User::Image) => false,
        (_, User::Root) => names_match(pattern, "root"),
        (_, User::Named(text)) => names_match(pattern, text),
    })
}

/// Whether `pattern` covers `user`. Both are `USER[:GROUP]`, and the pattern's group may be `*`.
fn names_match(pattern: &str, user: &str) -> bool {
    let (allowed_name, allowed_group) = parts(pattern);
    let (name, group) = parts(user);
    let is_implied = allowed_group.is_none() && is_uid(name) && group == Some(name);
    allowed_name == name && (allowed_group == Some("*") || allowed_group == group || is_implied)
}

fn is_uid(name: &str) -> bool {
    name.parse::<u32>().is_ok()
}

/// Splits `USER[:GROUP]`, with one spelling for root.
fn parts(user: &str) -> (&str, Option<&str>) {
    match user.split_once(':').map_or((user, None), |(name, group)| (name, Some(group))) {
        ("0" | "root", None | Some("0" | "root")) => ("root", None),
        ("0", group) => ("root", group),
        other => other,
    }
}
