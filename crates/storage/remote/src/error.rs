use std::sync::Arc;
use std::time::Duration;

use base::{Classify, Kind};
use reqwest::StatusCode;

/// No variant holds a credential or more of a URL than its host.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach {host}: {cause}")]
    Network { host: String, cause: String },
    #[error("no secure connection to {host}: {cause}; {advice}")]
    Tls { host: String, cause: String, advice: &'static str },
    #[error("{host} answered {status}{}{}", after_colon(detail), asked_wait(*retry_after))]
    Status { host: String, status: StatusCode, detail: String, retry_after: Option<Duration> },
    #[error("{host} refused the address that the registry gave ({status})")]
    StaleUrl { host: String, status: StatusCode },
    #[error("{host} denied access to {repository}{}{}", after_colon(detail), advice.as_ref().map(|it| format!("; {it}")).unwrap_or_default())]
    Denied {
        host: String,
        repository: String,
        detail: String,
        /// Nothing if logging in may help.
        advice: Option<String>,
    },
    #[error("{host} does not take this user name and password")]
    WrongPassword { host: String },
    #[error("{what} is not in {repository}{}", mirror_failure.as_ref().map(|it| format!(", and its mirror has failed: {it}")).unwrap_or_default())]
    NotFound {
        repository: String,
        what: String,
        /// The 404 had a registry's error in it. A bare one may come from a proxy whose registry is down.
        is_certain: bool,
        /// Why a mirror, which may have it, could not be asked.
        mirror_failure: Option<String>,
    },
    #[error("{host} sent {what}")]
    Protocol { host: String, what: String },
    #[error("{host} sent damaged data: {cause}")]
    Damaged { host: String, cause: String },
    #[error("cannot use {what}: {cause}")]
    Local { what: String, cause: String },
    #[error(transparent)]
    Oci(Arc<oci::Error>),
}

impl Error {
    /// Whether the same request may succeed later.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::Network { .. } | Self::StaleUrl { .. } | Self::Damaged { .. } => true,
            Self::Status { status, .. } => matches!(status.as_u16(), 408 | 429 | 500 | 502..=504 | 506..),
            _ => false,
        }
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::NotFound { .. })
    }

    /// Whether the registry itself has said that it lacks the content.
    pub fn is_gone(&self) -> bool {
        matches!(self, Self::NotFound { is_certain: true, .. })
    }

    /// How long the registry asked us to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Status { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    pub(crate) fn status(&self) -> Option<u16> {
        match self {
            Self::Status { status, .. } => Some(status.as_u16()),
            _ => None,
        }
    }

    pub(crate) fn local(what: impl ToString, cause: impl ToString) -> Self {
        Self::Local { what: what.to_string(), cause: cause.to_string() }
    }
}

impl From<oci::Error> for Error {
    fn from(error: oci::Error) -> Self {
        Self::Oci(Arc::new(error))
    }
}

fn after_colon(detail: &str) -> String {
    if detail.is_empty() { String::new() } else { format!(": {detail}") }
}

fn asked_wait(wait: Option<Duration>) -> String {
    wait.map(|wait| format!(" (try again in {} s)", wait.as_secs())).unwrap_or_default()
}

/// Makes a registry's words fit to show: short, inert on a terminal, and without `secrets` or any URL's query.
pub(crate) fn redacted(text: &str, secrets: &[String]) -> String {
    let secrets = secrets.iter().filter(|secret| !secret.is_empty());
    let text = secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "[hidden]"));
    let words = text.split_whitespace().map(|word| match word.split_once('?') {
        Some((path, query)) if query.contains('=') => path,
        _ => word,
    });
    base::printable_start(&words.collect::<Vec<_>>().join(" "), 300)
}

impl Classify for Error {
    fn classify(&self) -> Kind {
        match self {
            Self::NotFound { .. } => Kind::NotFound,
            Self::Denied { .. } | Self::WrongPassword { .. } => Kind::Unauthorized,
            Self::Damaged { .. } => Kind::Corrupt,
            Self::Local { .. } => Kind::InvalidInput,
            Self::Oci(error) => error.classify(),
            Self::Network { .. }
            | Self::Tls { .. }
            | Self::Status { .. }
            | Self::StaleUrl { .. }
            | Self::Protocol { .. } => Kind::Network,
        }
    }

    fn hint(&self) -> Option<String> {
        match self {
            Self::Denied { host, advice: None, .. } => {
                Some(format!("check the name, or log in with `subfloor login {host}` or `docker login {host}`"))
            }
            _ => None,
        }
    }
}
