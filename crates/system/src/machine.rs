//! The identity and architecture of this machine, and this process's umask.

use std::fs;

/// An id that is unique to this user on this machine.
pub fn user_identity() -> String {
    identity_parts()[..2].join("/")
}

/// Identifies where this process runs, in four parts: a digest of the machine's name and id, the
/// user's id, the boot id and the network namespace.
pub fn identity_parts() -> [String; 4] {
    // Two machines may share a name, and two clones an id. The id is hashed, since it is not meant
    // to be shown.
    let machine = host_name() + &read("/etc/machine-id");
    [
        format!("{:.16}", playbook_protocol::Digest::of(machine.as_bytes()).to_string()),
        nix::unistd::geteuid().to_string(),
        boot_id(),
        fs::read_link("/proc/self/ns/net").unwrap_or_default().display().to_string(),
    ]
}

pub fn host_name() -> String {
    read("/proc/sys/kernel/hostname")
}

/// Identifies the running kernel, which all containers of a machine share.
pub fn boot_id() -> String {
    read("/proc/sys/kernel/random/boot_id")
}

/// The boot id, and then the pid namespace. A pid means the same wherever this text is the same.
pub fn process_space() -> String {
    format!("{} {}", boot_id(), fs::read_link("/proc/self/ns/pid").unwrap_or_default().display())
}

/// Reads the umask from `/proc`, since the system call also changes it, for all threads.
pub fn umask() -> u32 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok())
        .unwrap_or(0o022)
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().replace('/', "")
}

/// Converts an architecture's name from `uname`'s spelling to Go's, which images use.
pub fn go_architecture(name: &str) -> &str {
    match name {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "i686" => "386",
        "armv7l" => "arm",
        other => other,
    }
}
