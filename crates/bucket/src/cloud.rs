use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as S3Key};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};
use url::{Host, Url};

use crate::Error;

/// For silence, not for a whole request: a large object on a slow link may take any time.
const READ_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_TIMEOUT: Duration = Duration::from_secs(60);

type Variables = [(String, String)];

pub fn open(url: &Url, variables: &Variables) -> Result<Arc<dyn ObjectStore>, Error> {
    #[expect(deprecated, reason = "ring is the only provider that we build")]
    let _already_chosen = rustls::crypto::ring::default_provider().install_default();
    let bucket = url.host_str().unwrap_or_default();
    let prefix = Path::from_url_path(url.path()).map_err(|error| Error::BadUrl(error.to_string()))?;
    Ok(match url.scheme() {
        "s3" => Arc::new(PrefixStore::new(s3(url, variables)?, prefix)),
        "gs" => {
            let builder = GoogleCloudStorageBuilder::new().with_client_options(client()).with_retry(retry());
            let builder =
                settings(variables, "GOOGLE_").fold(builder, |builder, (key, value)| builder.with_config(key, value));
            Arc::new(PrefixStore::new(builder.with_bucket_name(bucket).build()?, prefix))
        }
        _ => {
            let builder = MicrosoftAzureBuilder::new().with_client_options(client()).with_retry(retry());
            let builder =
                settings(variables, "AZURE_").fold(builder, |builder, (key, value)| builder.with_config(key, value));
            Arc::new(PrefixStore::new(builder.with_container_name(bucket).build()?, prefix))
        }
    })
}

fn s3(url: &Url, variables: &Variables) -> Result<AmazonS3, Error> {
    let builder = AmazonS3Builder::new().with_client_options(client()).with_retry(retry());
    let mut builder =
        settings(variables, "AWS_").fold(builder, |builder, (key, value)| builder.with_config(key, value));
    for (key, value) in url.query_pairs() {
        builder = builder.with_config(if key == "region" { S3Key::Region } else { S3Key::S3Endpoint }, value);
    }

    let setting = |key| builder.get_config_value(&key);
    if let Some(endpoint) = setting(S3Key::S3Endpoint).or_else(|| setting(S3Key::Endpoint)) {
        let parsed = Url::parse(&endpoint).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let parsed = parsed.ok_or_else(|| Error::BadUrl("its endpoint must start with https:// or http://".into()))?;
        if is_loopback(&parsed) {
            // Without keys the client would go on to ask the cloud's metadata service, which cannot help here.
            if setting(S3Key::AccessKeyId).is_none() && setting(S3Key::SkipSignature).as_deref() != Some("true") {
                return Err(Error::NoKeys(endpoint));
            }
            builder = builder.with_allow_http(true);
        } else if parsed.scheme() == "http"
            && setting(S3Key::Client(ClientConfigKey::AllowHttp)).as_deref() == Some("false")
        {
            return Err(Error::PlainHttp(endpoint));
        }
    }
    Ok(builder.with_bucket_name(url.host_str().unwrap_or_default()).build()?)
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

fn settings<'a, Key: FromStr>(variables: &'a Variables, prefix: &'a str) -> impl Iterator<Item = (Key, &'a str)> {
    let ours = variables.iter().filter(move |(name, _)| name.starts_with(prefix));
    ours.filter_map(|(name, value)| Some((name.to_ascii_lowercase().parse().ok()?, value.as_str())))
}

fn client() -> ClientOptions {
    ClientOptions::new().with_timeout_disabled().with_read_timeout(READ_TIMEOUT)
}

fn retry() -> RetryConfig {
    RetryConfig { max_retries: 6, retry_timeout: RETRY_TIMEOUT, ..RetryConfig::default() }
}
