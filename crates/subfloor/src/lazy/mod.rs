//! Serving a root disk to a VMM.

mod api;
mod front;
mod server;
mod supervisor;

use image::LazyOptions;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::api::Disk;
pub(crate) use self::front::Front;
pub(crate) use self::server::{Job, Ready, Server};
pub(crate) use self::supervisor::{Attach, disk_stats};

/// How an instance gets its root disk, at every start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Streaming {
    #[serde(flatten)]
    pub lazy: LazyOptions,
    /// Do not fetch the rest of a lazy disk in the background.
    pub no_fill: bool,
}

impl Streaming {
    const METADATA_KEY: &str = "subfloor_streaming";

    pub fn recorded(metadata: &Map<String, Value>) -> Self {
        metadata.get(Self::METADATA_KEY).and_then(|value| Self::deserialize(value).ok()).unwrap_or_default()
    }

    /// An instance that `is_streamed` stays so, even if it was the config that asked for that.
    pub fn record(mut self, is_streamed: bool, metadata: &mut Map<String, Value>) {
        self.lazy.lazy |= is_streamed;
        if self != Self::default() {
            metadata.insert(Self::METADATA_KEY.into(), serde_json::to_value(self).expect("flags always serialize"));
        }
    }

    /// Every flag that either has.
    pub fn or(self, other: Self) -> Self {
        let (lazy, allow_unverified) =
            (self.lazy.lazy | other.lazy.lazy, self.lazy.allow_unverified | other.lazy.allow_unverified);
        Self { lazy: LazyOptions { lazy, allow_unverified }, no_fill: self.no_fill | other.no_fill }
    }
}
