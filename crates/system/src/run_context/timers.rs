//! The durations that an environment variable can change.

use std::sync::OnceLock;
use std::time::Duration;

use super::RunContext;

/// The longest duration. A longer one would overflow the clock's arithmetic.
const LONGEST: Duration = Duration::from_hours(24 * 365);

/// Each duration is parsed on its first use, so that a bad value causes one warning, and only where
/// the value matters.
#[derive(Default)]
pub(super) struct Timers {
    grace: OnceLock<Duration>,
    heartbeat: OnceLock<Duration>,
    http_timeout: OnceLock<Duration>,
}

impl RunContext {
    pub const HTTP_TIMEOUT_VARIABLE: &str = "PLAYBOOK_HTTP_TIMEOUT";

    /// How long a step gets between TERM and KILL.
    pub fn grace(&self) -> Duration {
        self.timer(&self.shared.timers.grace, "PLAYBOOK_GRACE", Duration::from_secs(10))
    }

    /// How often each side of a network connection sends a heartbeat.
    pub fn heartbeat(&self) -> Duration {
        self.timer(&self.shared.timers.heartbeat, "PLAYBOOK_PULSE", Duration::from_secs(5))
    }

    /// How long an HTTP server may stay silent.
    pub fn http_timeout(&self) -> Duration {
        let timer = &self.shared.timers.http_timeout;
        self.timer(timer, Self::HTTP_TIMEOUT_VARIABLE, Duration::from_mins(1))
    }

    fn timer(&self, timer: &OnceLock<Duration>, variable: &str, default: Duration) -> Duration {
        *timer.get_or_init(|| {
            let Some(text) = self.var(variable) else { return default };
            match humantime::parse_duration(&text) {
                Ok(duration) => duration.clamp(Duration::from_millis(1), LONGEST),
                Err(error) => {
                    tracing::warn!("{variable} is ignored: {error}");
                    default
                }
            }
        })
    }
}
