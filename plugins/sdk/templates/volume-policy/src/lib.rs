//! A volume policy that denies devices, and makes one folder read-only.

use std::path::{Path, PathBuf};

use playbook_sdk::{Mount, MountKind, Result, Step, Verdict, host};

playbook_sdk::export!(include_str!("../plugin.json"), volume_policy: review);

#[derive(serde::Deserialize)]
struct Config {
    protect: PathBuf,
}

/// Returns one verdict for each mount.
fn review(_step: &Step, mounts: &[Mount]) -> Result<Vec<Verdict>> {
    let Config { protect } = host::config()?;
    let judge = |mount: &Mount| {
        let source = Path::new(&mount.source);
        if mount.kind == MountKind::Device {
            Verdict::Deny("no devices here".into())
        } else if source.starts_with(&protect) || protect.starts_with(source) {
            Verdict::ReadOnly
        } else {
            Verdict::Allow
        }
    };
    Ok(mounts.iter().map(judge).collect())
}

#[test]
fn a_folder_around_the_protected_one_is_read_only() {
    playbook_sdk::testing::set_config(playbook_sdk::json!({"protect": "/srv/data"}));
    let mount = Mount {
        kind: MountKind::Bind,
        source: "/srv".into(),
        target: "/srv".into(),
        writable: true,
    };
    let verdicts = review(&Step::default(), &[mount]);
    assert_eq!(verdicts, Ok(vec![Verdict::ReadOnly]));
}
