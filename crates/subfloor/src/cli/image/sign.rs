use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};

use crate::ErrorKind;
use crate::cli::Context;
use crate::cli::login::ask;
use crate::cli::terminal::without_echo;
use crate::images::SigningKey;

const PASSWORD_VARIABLE: &str = "COSIGN_PASSWORD";

#[derive(clap::Args)]
pub struct Args {
    /// The image in its registry, such as localhost:5000/team/app:1.2
    #[arg(value_name = "REF")]
    reference: String,
    /// A P-256 key in PKCS#8 or in cosign's encrypted form, whose password is in COSIGN_PASSWORD or is asked for
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        let subfloor = context.open()?;
        let key = self.read_key().with_context(|| format!("cannot use the key {}", self.key.display()))?;
        let signed = subfloor.sign(&self.reference, &key)?;
        context.report(&signed, || format!("Signed {} ({})", signed.reference, signed.digest))
    }

    fn read_key(&self) -> Result<SigningKey> {
        let (pem, password) = (image::read_key_file(&self.key)?, std::env::var(PASSWORD_VARIABLE).ok());
        match SigningKey::from_pem(&pem, password.as_deref()) {
            Err(error) if error.kind() == ErrorKind::Unauthorized && password.is_none() => {
                ensure!(
                    io::stdin().is_terminal(),
                    "{error}; there is no terminal to ask on, so set {PASSWORD_VARIABLE}"
                );
                let password = without_echo(|| ask("Password of the key")).inspect(|_| eprintln!())?;
                Ok(SigningKey::from_pem(&pem, Some(&password))?)
            }
            key => Ok(key?),
        }
    }
}
