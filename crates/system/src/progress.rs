//! Shows that long work, whose end cannot be foreseen, is still going on.

use std::pin::pin;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(5);

/// Awaits `work`, and meanwhile calls `report` now and then with the seconds that have passed.
pub async fn reporting<T>(work: impl Future<Output = T>, report: impl Fn(u64)) -> T {
    let mut work = pin!(work);
    let began = Instant::now();
    loop {
        if let Ok(done) = tokio::time::timeout(INTERVAL, &mut work).await {
            return done;
        }
        report(began.elapsed().as_secs());
    }
}
