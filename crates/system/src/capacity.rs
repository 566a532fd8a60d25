//! The cores and memory that this process may use.

use std::path::{Path, PathBuf};
use std::{fs, thread};

use nix::sys::sysinfo::sysinfo;
use playbook_protocol::{Cpus, Resources};

/// The files of a control group that limit its memory: two of version 2, and one of version 1.
/// Above `memory.high`, the kernel slows a group down to a crawl.
const MEMORY_LIMITS: [&str; 3] = ["memory.max", "memory.high", "memory.limit_in_bytes"];

/// Measures this machine, within the affinity and the control groups of this process.
pub fn measure() -> Resources {
    Resources { cpus: Cpus::whole(cores()), memory: memory() }
}

/// The standard library takes the affinity and the CPU quotas of all control groups into account.
fn cores() -> u32 {
    thread::available_parallelism().map_or(1, |cores| cores.get().try_into().unwrap_or(u32::MAX))
}

fn memory() -> u64 {
    let installed = sysinfo().map_or(u64::MAX, |info| info.ram_total());
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let limit = memory_limit(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
    limit.map_or(installed, |limit| limit.min(installed))
}

/// The lowest memory limit of a process's control groups and their ancestors. The arguments are the
/// texts of its files `cgroup` and `mountinfo`.
fn memory_limit(memberships: &str, mounts: &str) -> Option<u64> {
    let folders = mounts.lines().filter_map(|mount| group_folders(mount, memberships)).flatten();
    folders.filter_map(|folder| limit_in(&folder)).min()
}

/// The folders of the process's group and of its ancestors in the mount that `line` of `mountinfo`
/// describes. `None` unless the mount is a hierarchy that can limit memory and shows that group.
fn group_folders(line: &str, memberships: &str) -> Option<Vec<PathBuf>> {
    let lists = |list: &str, controller: &str| list.split(',').any(|name| name == controller);
    let (mount, file_system) = line.split_once(" - ")?;
    // The one hierarchy of version 2 lists no controller.
    let controller = match file_system.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => "",
        ["cgroup", _, options] if lists(options, "memory") => "memory",
        _ => return None,
    };
    let group = memberships.lines().find_map(|membership| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        lists(controllers, controller).then_some(group)
    })?;
    // A container may have only a part of the hierarchy mounted, which starts at `root`.
    let mut paths = mount.split(' ').skip(3).map(unescape);
    let root = paths.next()?;
    let mount_point = PathBuf::from(paths.next()?);
    let below_root = Path::new(group).strip_prefix(root).ok()?;
    Some(below_root.ancestors().map(|group| mount_point.join(group)).collect())
}

/// Decodes a path of `mountinfo`. The names of systemd's groups often hold a backslash.
fn unescape(path: &str) -> String {
    path.replace(r"\040", " ").replace(r"\134", r"\")
}

fn limit_in(folder: &Path) -> Option<u64> {
    let read = |name| fs::read_to_string(folder.join(name)).unwrap_or_default();
    let own = MEMORY_LIMITS.into_iter().filter_map(|name| read(name).trim().parse().ok());
    // Version 1 also reports the limit of the ancestors that a container cannot see.
    let inherited = read("memory.stat")
        .lines()
        .find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse().ok());
    own.chain(inherited).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit that is found with `files` in a hierarchy, whose part `root` is mounted.
    fn limit(kind: &str, root: &str, memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        let at = folder.path().display();
        memory_limit(memberships, &format!("40 36 0:36 {root} {at} rw shared:9 - {kind}\n"))
    }

    #[test]
    fn the_lowest_limit_of_a_group_and_its_ancestors_counts() {
        let v2 = |files| limit("cgroup2 cgroup2 rw", "/", "4:memory:/other\n0::/a/b\n", files);
        assert_eq!(v2(&[("a/b/memory.max", "max"), ("other/memory.max", "1")]), None);
        assert_eq!(v2(&[("a/b/memory.max", "900"), ("a/memory.max", "500")]), Some(500));
        assert_eq!(v2(&[("a/b/memory.high", "300"), ("memory.max", "500")]), Some(300));
    }

    #[test]
    fn a_container_finds_its_group_in_a_partly_mounted_hierarchy() {
        let v1 = |kind, files| {
            limit(kind, r"/a\134x2db", "5:cpu:/\n4:blkio,memory:/a\\x2db/c\n0::/\n", files)
        };
        let own = [("c/memory.limit_in_bytes", "700")];
        let hidden = [own[0], ("memory.stat", "cache 1\nhierarchical_memory_limit 600")];
        assert_eq!(v1("cgroup cgroup rw,blkio,memory", &own), Some(700));
        assert_eq!(v1("cgroup cgroup rw,blkio,memory", &hidden), Some(600));
        assert_eq!(v1("cgroup cgroup rw,cpu", &own), None);
    }
}
