use crate::credentials::{self, Secret};
use crate::{Error, Options};

/// This host's user name and secret for a whole registry, as Docker's credential helpers spell them.
///
/// That protocol cannot carry a `registrytoken`, so one gives nothing.
pub async fn login(options: &Options, registry: &str) -> Result<Option<(String, String)>, Error> {
    Ok(match credentials::find(options, registry, "").await?.map(|found| found.secret) {
        Some(Secret::Password { user, password }) => Some((user, password)),
        Some(Secret::IdentityToken(token)) => Some(("<token>".to_owned(), token)),
        Some(Secret::RegistryToken(_)) | None => None,
    })
}
