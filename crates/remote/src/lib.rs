//! The registry client.
//!
//! A request passes down three layers: [`Repository`] retries and tries mirrors, `Endpoint` authorizes and
//! follows redirects, and `Transport` moves the bytes.
//!
//! Internal to Subfloor: this API may change in any release.

mod auth;
mod challenge;
mod client;
mod content;
mod credentials;
mod download;
mod endpoint;
mod error;
mod login;
mod options;
mod origin;
mod referrers;
mod repository;
mod retry;
mod transport;
mod upload;

pub use client::{Client, Counters};
pub use content::Content;
pub use download::{Download, Ranged};
pub use error::Error;
pub use login::login;
pub use options::{Options, Proxies, RegistryOptions};
pub use repository::Repository;
