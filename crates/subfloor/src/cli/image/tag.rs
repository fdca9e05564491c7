use anyhow::Result;
use serde_json::json;

use crate::cli::Context;
use crate::images::Want;
use crate::source::Origin;

#[derive(clap::Args)]
pub struct Args {
    /// The image. One that is not in the store is copied into it
    image: String,
    /// The new name, which moves if it exists
    tag: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<()> {
        store::check_tag(&self.tag)?;
        let subfloor = context.open()?;
        let resolved = subfloor.resolve_local(&self.image)?;
        match resolved.origin {
            Origin::Store(_) if subfloor.store.has_blob(resolved.digest()) => {}
            _ => subfloor.import_with(&resolved, Want::Boot)?,
        }
        subfloor.store.set_tag(&self.tag, resolved.digest())?;
        context.report(&json!({ "tag": self.tag, "digest": resolved.digest() }), String::new)
    }
}
