//! The waits that an environment variable can change.

use std::sync::LazyLock;
use std::time::Duration;

/// How long a step gets between TERM and KILL.
pub static GRACE: LazyLock<Duration> =
    LazyLock::new(|| setting("PLAYBOOK_GRACE", Duration::from_secs(10)));

/// Over a network, each side says this often that it is still there.
pub static PULSE: LazyLock<Duration> =
    LazyLock::new(|| setting("PLAYBOOK_PULSE", Duration::from_secs(5)));

/// After this many pulses with nothing heard, one side gives the other up.
pub const MISSED_PULSES: u32 = 5;

/// A longer wait would overflow the clock's arithmetic.
const LONGEST: Duration = Duration::from_hours(24 * 365);

/// The duration in `variable`, or else `default`.
pub fn setting(variable: &str, default: Duration) -> Duration {
    let Ok(text) = std::env::var(variable) else { return default };
    match humantime::parse_duration(&text) {
        Ok(duration) => duration.clamp(Duration::from_millis(1), LONGEST),
        Err(error) => {
            tracing::warn!("{variable} is ignored: {error}");
            default
        }
    }
}
