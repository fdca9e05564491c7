//! Images in a pool: publishing them, and finding them for a boot.

mod manifest;
mod publish;
mod resolve;

use anyhow::{Context, Result};
use bucket::Location;
use pool::Pool;

pub use self::manifest::is_pooled;
pub(crate) use self::manifest::{pooled_layers, stack_blob_of, stack_of};
use crate::Images;

impl Images {
    /// Does `work` with the pool at `location`. A failure is told as "cannot `action` the pool ...".
    pub fn with_pool<T>(
        &self,
        location: &Location,
        action: &str,
        work: impl AsyncFnOnce(Pool) -> Result<T, pool::Error>,
    ) -> Result<T> {
        let outcome = self.runtime().block_on(async { work(Pool::open(location)?).await });
        outcome.with_context(|| format!("cannot {action} the pool {location}"))
    }
}
