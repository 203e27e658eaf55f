//! Pauses between retries.

use std::time::Duration;

/// Pauses that double up to a limit, with jitter so that a fleet does not retry in step.
pub struct Backoff {
    first: Duration,
    limit: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, limit: Duration) -> Self {
        Self {
            first,
            limit,
            next: first,
        }
    }

    /// For reconnecting to another service.
    pub fn reconnect() -> Self {
        Self::new(Duration::from_millis(50), Duration::from_millis(1500))
    }

    /// Whether there has been no pause since the last reset. A failure is worth logging once.
    pub fn is_fresh(&self) -> bool {
        self.next == self.first
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(rand::random_range(0.5..1.0));
        self.next = (self.next * 2).min(self.limit);
        pause
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }
}
