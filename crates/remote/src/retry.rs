use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::{Client, Error};

const MAX_BACKOFF: Duration = Duration::from_secs(10);
/// A registry that asks for more has run out of quota, and the user should hear of it now.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);

/// Counts the failures in a row of one operation.
pub struct Retry {
    client: Client,
    attempts: u32,
    failures: u32,
}

impl Retry {
    pub fn new(client: &Client, attempts: u32) -> Self {
        Self { client: client.clone(), attempts, failures: 0 }
    }

    /// Waits until it is time to try again, or gives `error` back if that is of no use.
    pub async fn after(&mut self, error: Error) -> Result<(), Error> {
        self.failures += 1;
        let asked = error.retry_after().unwrap_or_default();
        if !error.is_retryable() || self.failures >= self.attempts || asked > MAX_RETRY_AFTER {
            return Err(error);
        }
        let backoff = self.client.options().backoff.saturating_mul(1 << (self.failures - 1).min(16)).min(MAX_BACKOFF);
        let wait = asked.max(backoff.mul_f64(0.75 + fastrand::f64() / 2.0));
        tracing::info!("{error}; trying again in {:.1} s", wait.as_secs_f64());
        self.client.tally().retries.fetch_add(1, Relaxed);
        tokio::time::sleep(wait).await;
        Ok(())
    }

    pub fn made_progress(&mut self) {
        self.failures = 0;
    }

    pub async fn run<T, F: Future<Output = Result<T, Error>>>(mut self, attempt: impl Fn() -> F) -> Result<T, Error> {
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => self.after(error).await?,
            }
        }
    }
}

/// Reads a `Retry-After` header: seconds, or a date.
pub fn parse_retry_after(text: &str) -> Option<Duration> {
    text.trim().parse().map(Duration::from_secs).ok().or_else(|| {
        let date = chrono::DateTime::parse_from_rfc2822(text).ok()?;
        (date.to_utc() - chrono::Utc::now()).to_std().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        assert_eq!(parse_retry_after("7"), Some(Duration::from_secs(7)));
        assert!(parse_retry_after("Fri, 31 Dec 2100 23:59:59 GMT").unwrap() > MAX_RETRY_AFTER);
        assert_eq!(parse_retry_after("Sun, 06 Nov 1994 08:49:37 GMT"), None);
        assert_eq!(parse_retry_after("soon"), None);
    }
}
