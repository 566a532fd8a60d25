//! Macros that format an error or a line of the log.

/// Returns an [`Error`](crate::Error) with a formatted message.
///
/// ```
/// fn half(number: u32) -> playbook_sdk::Result<u32> {
///     if number % 2 == 1 {
///         playbook_sdk::bail!("{number} is odd");
///     }
///     Ok(number / 2)
/// }
/// assert_eq!(half(3).unwrap_err().message, "3 is odd");
/// ```
#[macro_export]
macro_rules! bail {
    ($($format:tt)+) => { return Err($crate::Error::new(format!($($format)+))) };
}

/// Logs a formatted line that `playbook -v` shows.
#[macro_export]
macro_rules! debug {
    ($($format:tt)+) => { $crate::host::log($crate::host::Level::Debug, format!($($format)+)) };
}

/// Logs a formatted line.
#[macro_export]
macro_rules! info {
    ($($format:tt)+) => { $crate::host::log($crate::host::Level::Info, format!($($format)+)) };
}

/// Logs a formatted warning, which even `playbook -q` shows.
#[macro_export]
macro_rules! warn {
    ($($format:tt)+) => { $crate::host::log($crate::host::Level::Warn, format!($($format)+)) };
}
