//! Sends a request again if the server is busy.

use std::time::Duration;

use super::{Request, Response};
use crate::Result;

const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(1)];
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

impl Request {
    /// Sends the request, and up to twice more after a status of 429, 502, 503 or 504. A pause lasts
    /// as long as `Retry-After` asks, but no longer than 3 seconds.
    pub fn send_with_retries(&self) -> Result<Response> {
        for pause in PAUSES {
            let response = self.send()?;
            if !matches!(response.status, 429 | 502..=504) {
                return Ok(response);
            }
            let asked = response.header("retry-after").and_then(|seconds| seconds.parse().ok());
            std::thread::sleep(asked.map_or(pause, Duration::from_secs).min(LONGEST_PAUSE));
        }
        self.send()
    }
}
