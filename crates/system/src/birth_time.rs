//! The time at which a file was created, which tells a new file from a removed one whose inode it
//! has taken. The standard library knows this time only with glibc, and the static build has musl.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

/// Returns `None` if the kernel or the file system keeps no such time.
pub fn of_file(file: impl AsFd) -> Option<SystemTime> {
    read(file, Path::new(""), AtFlags::EMPTY_PATH)
}

/// Like [`of_file`]. A symbolic link is not followed.
pub fn of_path(path: &Path) -> Option<SystemTime> {
    read(CWD, path, AtFlags::SYMLINK_NOFOLLOW)
}

fn read(start: impl AsFd, path: &Path, flags: AtFlags) -> Option<SystemTime> {
    let found = statx(start, path, flags, StatxFlags::BTIME).ok()?;
    if found.stx_mask & StatxFlags::BTIME.bits() == 0 {
        return None;
    }
    let seconds = found.stx_btime.tv_sec.try_into().ok()?;
    UNIX_EPOCH.checked_add(Duration::new(seconds, found.stx_btime.tv_nsec))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_env = "gnu")]
    #[expect(clippy::disallowed_methods, reason = "the standard library is the reference")]
    fn the_time_is_that_of_the_standard_library() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let expected = file.as_file().metadata().unwrap().created().ok();
        assert_eq!([of_file(file.as_file()), of_path(file.path())], [expected; 2]);
    }
}
