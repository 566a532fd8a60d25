//! Recognizes the operating system's errors in what another program printed, where only their text
//! is left. No other file matches that text.

/// An error of the operating system that playbook has a hint for.
#[derive(Clone, Copy)]
pub enum OsError {
    PermissionDenied,
    ReadOnlyFileSystem,
}

impl OsError {
    /// Whether `output` holds the C library's English message for this error.
    pub fn is_named_in(self, output: &str) -> bool {
        output.contains(match self {
            Self::PermissionDenied => "Permission denied",
            Self::ReadOnlyFileSystem => "Read-only file system",
        })
    }
}
