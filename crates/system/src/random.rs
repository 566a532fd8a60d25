//! Random numbers for names and ids.

/// A number from the kernel's generator.
///
/// # Panics
///
/// Panics if the kernel provides no randomness, as the creation of a `HashMap` does.
pub fn number() -> u64 {
    getrandom::u64().expect("the kernel provides random bytes")
}
