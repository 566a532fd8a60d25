//! Tests of walking, reading, receiving and replacing trees of files.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use playbook_format::pattern::Ignore;
use playbook_protocol::{Entry, EntryKind, FileStat, Piece, Timestamp};
use tempfile::TempDir;

use super::*;
use crate::run_context::RunContext;

/// Each entry by its name: its kind, its mode, its time and its contents.
type Description = BTreeMap<PathBuf, (EntryKind, u32, Timestamp, Vec<u8>)>;

fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().canonicalize().unwrap();
    (folder, path)
}

fn entry(path: &str, kind: EntryKind) -> Entry {
    Entry { path: path.into(), kind, stat: FileStat { mode: 0o4755, ..FileStat::default() } }
}

fn walk(root: &Path, name: &str) -> impl Iterator<Item = LocalEntry> {
    Walk::new(root.into(), name.into()).map(Result::unwrap)
}

/// Fills `root`. Some names are not UTF-8, and some are too long for a tar header.
fn random_tree(root: &Path, rng: &mut Rng) {
    fs::create_dir(root).unwrap();
    let mut folders = vec![root.to_owned()];
    for index in 0..30 {
        let mut name = format!("{index} {}", "x".repeat(rng.usize(..60))).into_bytes();
        name.extend((cfg!(target_os = "linux") && rng.bool()).then_some(0xff));
        let path = folders[rng.usize(..folders.len())].join(OsString::from_vec(name));
        match rng.u8(..4) {
            0 => {
                fs::create_dir(&path).unwrap();
                fs::set_permissions(&path, Permissions::from_mode(0o700 | rng.u32(..0o100)))
                    .unwrap();
                folders.push(path);
            }
            1 => symlink("y".repeat(rng.usize(1..150)), path).unwrap(),
            _ => {
                let mut bytes = vec![0; if rng.bool() { rng.usize(..3000) } else { 0 }];
                rng.fill(&mut bytes);
                let mut file = File::create(path).unwrap();
                file.write_all(&bytes).unwrap();
                file.set_permissions(Permissions::from_mode(0o400 | rng.u32(..0o400))).unwrap();
                let since = Duration::new(rng.u64(..1 << 31), rng.u32(..1_000_000_000));
                file.set_modified(UNIX_EPOCH + since).unwrap();
            }
        }
    }
}

fn describe(root: &Path) -> Description {
    let describe = |found: LocalEntry| {
        let Entry { kind, stat, .. } = found.open().unwrap().entry;
        let bytes = if kind == EntryKind::File { fs::read(found.path).unwrap() } else { vec![] };
        (found.name, (kind, stat.mode, stat.modified, bytes))
    };
    let description: Description = walk(root, "").skip(1).map(describe).collect();
    assert_eq!(description.len(), 30);
    description
}

fn pack(root: &Path) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for found in walk(root, "top") {
        let mut reader = found.open().unwrap();
        let entry = reader.entry.clone();
        archive::append(&mut builder, &entry, (0, 0), reader.padded()).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn a_random_tree_survives_a_round_trip_through_pieces() {
    for seed in 0..10 {
        let (_guard, outer) = scratch();
        let mut rng = Rng::with_seed(seed);
        random_tree(&outer.join("from"), &mut rng);
        let mut receiver =
            TreeReceiver::new(&outer.join("to"), &RunContext::from_process()).unwrap();
        for found in walk(&outer.join("from"), "") {
            for piece in found.open().unwrap().pieces(rng.u64(1..2000)) {
                receiver.take(piece.unwrap()).unwrap();
            }
        }
        assert!(!outer.join("to").exists());
        assert!(receiver.deliver().unwrap().is_empty());
        assert_eq!(describe(&outer.join("to")), describe(&outer.join("from")), "seed {seed}");
    }
}

#[test]
fn a_random_tree_survives_a_round_trip_through_tar_with_times_in_seconds() {
    for seed in 0..10 {
        let (_guard, outer) = scratch();
        random_tree(&outer.join("from"), &mut Rng::with_seed(seed));
        let bytes = pack(&outer.join("from"));
        let mut receiver =
            TreeReceiver::new(&outer.join("to"), &RunContext::from_process()).unwrap();
        receiver.take_archive(tar::Archive::new(&bytes[..])).unwrap();
        assert!(receiver.deliver().unwrap().is_empty());
        let mut expected = describe(&outer.join("from"));
        for (_, _, modified, _) in expected.values_mut() {
            modified.nanoseconds = 0;
        }
        assert_eq!(describe(&outer.join("to")), expected, "seed {seed}");
    }
}

#[test]
fn an_archive_that_ends_between_two_members_is_an_error() {
    let (_guard, outer) = scratch();
    let bytes = pack(&outer);
    let mut receiver = TreeReceiver::new(&outer.join("to"), &RunContext::from_process()).unwrap();
    assert!(receiver.take_archive(tar::Archive::new(&bytes[..bytes.len() - 1024])).is_err());
}

#[test]
fn a_file_that_changes_size_is_read_at_the_size_that_was_found() {
    let (_guard, outer) = scratch();
    let path = outer.join("file");
    fs::write(&path, "abc").unwrap();
    let found = LocalEntry::at(&path, "file".as_ref()).unwrap().unwrap();
    for (contents, expected) in [("abcdef", "abc"), ("a", "a\0\0")] {
        fs::write(&path, contents).unwrap();
        let mut text = String::new();
        found.open().unwrap().padded().read_to_string(&mut text).unwrap();
        assert_eq!(text, expected);
    }
}

#[test]
fn a_walk_follows_no_link_and_leaves_out_special_skipped_and_ignored_files() {
    let (_guard, root) = scratch();
    fs::create_dir(root.join("logs")).unwrap();
    for name in ["logs/kept", "logs/other", "secret"] {
        fs::write(root.join(name), "").unwrap();
    }
    symlink("logs", root.join("link")).unwrap();
    nix::unistd::mkfifo(&root.join("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let ignore = Ignore::new("logs\n!logs/kept".lines()).unwrap();
    let walk = Walk::new(root, PathBuf::new()).skipping(|path| path.ends_with("secret"));
    let mut names: Vec<_> = walk.ignoring(&ignore).map(|found| found.unwrap().name).collect();
    names.sort();
    assert_eq!(names, ["", "link", "logs", "logs/kept"].map(PathBuf::from));
}

#[test]
fn a_walk_reports_a_missing_root() {
    let (_guard, outer) = scratch();
    let errors: Vec<_> = Walk::new(outer.join("gone"), "gone".into())
        .map(|found| found.err().map(|error| (error.source.kind(), error.is_unlisted)))
        .collect();
    assert_eq!(errors, [Some((ErrorKind::NotFound, false))]);
}

#[test]
fn a_replacement_takes_the_place_of_any_kind_of_entry_and_follows_no_link() {
    let (_guard, outer) = scratch();
    let place = outer.join("place");
    fs::write(outer.join("other"), "other").unwrap();
    let kinds = [EntryKind::Link("other".into()), EntryKind::File, EntryKind::Folder];
    for kind in kinds.iter().flat_map(|old| kinds.iter().flat_map(move |new| [old, new])) {
        let mut replacement = Replacement::new(entry("", kind.clone()), &outer).unwrap();
        replacement.write_all(b"new").unwrap();
        replacement.commit(&place).unwrap();
        let now = LocalEntry::at(&place, &place).unwrap().unwrap().open().unwrap().entry;
        assert_eq!(now.kind, *kind);
        if *kind == EntryKind::File {
            assert_eq!((now.stat.mode & 0o7777, now.stat.size), (0o755, 3));
        }
    }
    drop(Replacement::new(entry("", EntryKind::File), &outer).unwrap());
    assert_eq!(fs::read_to_string(outer.join("other")).unwrap(), "other");
    assert_eq!(fs::read_dir(&outer).unwrap().count(), 2);
}

#[test]
fn a_received_tree_neither_writes_nor_links_outside_its_target() {
    let (_guard, outer) = scratch();
    let target = outer.join("target");
    let mut receiver = TreeReceiver::new(&target, &RunContext::from_process()).unwrap();
    let file = |path: &str| Piece::Entry(entry(path, EntryKind::File));
    for path in ["../escaped", "/escaped", "a/../../../escaped"] {
        assert!(receiver.take(file(path)).is_err(), "{path}");
    }
    let links = [
        ("a/up", ".."),
        ("a/two", "up/.."),
        ("out", ".."),
        ("root", "/"),
        ("way", "a"),
        ("way/deep", ".."),
    ];
    for (path, target) in links {
        receiver.take(Piece::Entry(entry(path, EntryKind::Link(target.into())))).unwrap();
    }
    receiver.take(file("out/file")).unwrap();
    let left_out = receiver.deliver().unwrap();
    drop(receiver);
    assert_eq!(left_out, ["a/two", "out", "root", "way"].map(|path| target.join(path)));
    assert_eq!(fs::read_dir(&outer).unwrap().count(), 1);
    assert_eq!(
        fs::metadata(target.join("a/up/out/file")).unwrap().permissions().mode() & 0o7777,
        0o755
    );
}
