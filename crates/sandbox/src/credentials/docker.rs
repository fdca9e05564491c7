//! The host's registry credentials, in the form that Docker's credential helpers give.

use anyhow::{Context, Result, ensure};
use oci::Reference;
use serde_json::json;

use image::Images;

/// What Docker calls Docker Hub when it asks a helper.
const HUB_LOGIN: &str = "https://index.docker.io/v1/";

/// The host and port of a server as Docker may spell it, with one name for Docker Hub.
pub fn parse_registry(server: &str) -> Result<String, String> {
    let server = server.trim();
    let host = server.split_once("://").map_or(server, |(_, rest)| rest).split('/').next().unwrap_or_default();
    // A name that is no host would be taken for a repository on Docker Hub.
    let reference = format!("{}/any/name", host.to_ascii_lowercase()).parse::<Reference>().ok();
    let registry = reference.filter(|reference| reference.repository == "any/name").map(|reference| reference.registry);
    registry.ok_or_else(|| "it is not a registry's HOST or HOST:PORT".to_owned())
}

fn login(images: &Images, registry: &str) -> Result<(String, String)> {
    let login = images.runtime().block_on(remote::login(&images.config.remote_options(), registry))?;
    login.with_context(|| format!("the host has no credentials for {registry}; log in to it there"))
}

pub(super) fn credentials(images: &Images, listed: &[String], server: &str) -> Result<Vec<u8>> {
    let registry = parse_registry(server).map_err(anyhow::Error::msg)?;
    ensure!(listed.contains(&registry), "{registry} is not listed for this guest; list it with --forward-registry");
    let (user, secret) = login(images, &registry)?;
    Ok(json!({ "ServerURL": server.trim(), "Username": user, "Secret": secret }).to_string().into_bytes())
}

pub(super) fn list(listed: &[String]) -> Vec<u8> {
    let server = |registry: &String| (if registry == "docker.io" { HUB_LOGIN } else { registry }.to_owned(), json!(""));
    json!(listed.iter().map(server).collect::<serde_json::Map<_, _>>()).to_string().into_bytes()
}

pub(super) fn health(images: &Images, listed: &[String]) -> Result<String> {
    listed.iter().try_for_each(|registry| login(images, registry).map(drop))?;
    Ok(listed.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_passes_one_host_off_as_another() {
        assert_eq!(parse_registry(HUB_LOGIN).unwrap(), "docker.io");
        assert_eq!(parse_registry("https://Registry.Example:5000/v2/\n").unwrap(), "registry.example:5000");
        assert_eq!(parse_registry("other.example/registry.example").unwrap(), "other.example");
        for server in ["", "intranet", "https://registry.example@other.example", "registry.example other.example"] {
            assert!(parse_registry(server).is_err(), "{server}");
        }
    }
}
