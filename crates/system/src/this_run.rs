//! Who runs playbook, and which run this is.

use std::env;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd;
use nix::unistd::User;

use crate::random;

/// The caller's name, fit to be that of a folder.
pub fn user() -> String {
    let known = User::from_uid(unistd::geteuid()).ok().flatten().map(|user| user.name);
    let fits = |name: &String| {
        !matches!(name.as_str(), "" | "." | "..") && !name.contains(['/', ':', '\n'])
    };
    known.or_else(|| env::var("USER").ok()).filter(fits).unwrap_or_else(|| "user".into())
}

/// It starts with the time, so that ids sort by age.
pub fn id() -> &'static str {
    static ID: LazyLock<String> = LazyLock::new(|| {
        let random = random::number() >> 32;
        format!("{}-{random:08x}", chrono::Utc::now().format("%Y%m%d-%H%M%S"))
    });
    &ID
}

static ONLY_INSPECTS: AtomicBool = AtomicBool::new(false);

/// Marks the command as one such as `check`, which is safe on a playbook that no one has read yet.
pub fn set_only_inspects() {
    ONLY_INSPECTS.store(true, Relaxed);
}

/// Whether no program may start that the playbook or its folder chooses.
pub fn only_inspects() -> bool {
    ONLY_INSPECTS.load(Relaxed)
}
