//! An archive in an S3-compatible bucket.

use super::{
    credentials::{self, variable},
    listing::{OldestVersions, Page, element},
    object::{Fetched, OnPage, StoreError, StoredObject},
};
use base::{
    error::{Context, Result},
    text::truncated,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use daemon_config::archive::ArchiveConfig;
use md5::{Digest, Md5};
use rusty_s3::{Bucket, Credentials, Method, UrlStyle};
use std::{io::Read, path::Path, sync::Arc, time::Duration};
use ureq::{
    Agent, Proxy,
    http::{HeaderMap, Request},
    tls::{Certificate, RootCerts, TlsConfig},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A transfer may take any time, as long as it does not stand still for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// This allows for a clock that differs from the server's.
const SIGNATURE_SECONDS: u64 = 900;
/// The limit for any answer that is not an object.
const MAX_ANSWER_BYTES: u64 = 16 << 20;
const MAX_UNANNOUNCED_BYTES: usize = 32 << 10;
/// The pauses before a reader's further attempts. The shipper has a back-off of its own.
const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(500), Duration::from_secs(2)];

pub struct S3 {
    agent: Agent,
    bucket: Bucket,
    prefix: String,
    credentials: Credentials,
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    body: Vec<u8>,
}

/// A request. Its query and its headers must be sorted by name.
#[derive(Default)]
pub struct Call<'a> {
    /// The object's key from the archive's URL on, or `None` for the bucket.
    pub key: Option<&'a str>,
    pub query: &'a [(&'a str, &'a str)],
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
    pub max_answer_bytes: u64,
}

pub fn content_md5(content: &[u8]) -> String {
    BASE64_STANDARD.encode(Md5::digest(content))
}

fn trusted_certificates(ca_file: Option<&Path>) -> Result<RootCerts> {
    let found = match ca_file {
        Some(path) => rustls_native_certs::load_certs_from_paths(Some(path), None),
        None => rustls_native_certs::load_native_certs(),
    };
    if let Some(path) = ca_file.filter(|_| found.certs.is_empty()) {
        bail!("{} cannot be read, or has no certificate in PEM format", path.display());
    }
    Ok(found.certs.iter().map(|der| Certificate::from_der(der).to_owned()).into())
}

fn agent(config: &ArchiveConfig, uses_tls: bool) -> Result<Agent> {
    let named = variable("AWS_CA_BUNDLE");
    let ca_file = config.ca_file.as_deref().or(named.as_deref().map(Path::new));
    let roots =
        if uses_tls { trusted_certificates(ca_file)? } else { RootCerts::new_with_certs(&[]) };
    #[allow(deprecated, reason = "ring has no post-quantum exchange, but builds for any switch")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider);
    let proxy = config.proxy.as_deref().map(Proxy::new).transpose();
    let proxy = proxy.map_err(|_| error!("write `proxy` as http://HOST:PORT"))?;
    let settings = Agent::config_builder()
        .tls_config(tls.build())
        .proxy(proxy.or_else(Proxy::try_from_env))
        .http_status_as_error(false)
        .max_redirects(0)
        .max_idle_connections_per_host(16)
        .max_idle_connections(16)
        .timeout_resolve(Some(CONNECT_TIMEOUT))
        .timeout_connect(Some(CONNECT_TIMEOUT))
        .timeout_per_read(Some(STALL_TIMEOUT))
        .timeout_per_write(Some(STALL_TIMEOUT))
        .user_agent(concat!("sessionctl/", env!("CARGO_PKG_VERSION")));
    Ok(settings.build().new_agent())
}

impl Answer {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// Only the error's code is shown, since the rest of the answer can repeat the access key.
    pub fn describe(&self) -> String {
        let code = element(&self.text(), "Code").unwrap_or_default();
        format!("status {} {}", self.status, truncated(&code, 64)).trim_end().into()
    }
}

impl S3 {
    pub fn new(config: &ArchiveConfig, bucket: &str, prefix: &str) -> Result<Self> {
        let first_of = |names: [&str; 2]| names.into_iter().find_map(variable);
        let region = config.region.clone().or(first_of(["AWS_REGION", "AWS_DEFAULT_REGION"]));
        let region = region.unwrap_or("us-east-1".into());
        let given =
            config.endpoint.clone().or(first_of(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]));
        // A dot in a host name would not match the certificate's wildcard.
        let style = if given.is_some() || bucket.contains('.') {
            UrlStyle::Path
        } else {
            UrlStyle::VirtualHost
        };
        let endpoint = given.unwrap_or(format!("https://s3.{region}.amazonaws.com"));
        let url = format!("{}/", endpoint.trim().trim_end_matches('/')).parse().ok();
        let url = url.filter(|_| !endpoint.contains('@'));
        let Some(bucket) =
            url.and_then(|url| Bucket::new(url, style, bucket.to_owned(), region).ok())
        else {
            bail!("write the archive's endpoint as https://HOST or https://HOST:PORT")
        };
        Ok(Self {
            credentials: credentials::load(config.credentials_file.as_deref())?,
            agent: agent(config, bucket.base_url().scheme() == "https")?,
            bucket,
            prefix: prefix.into(),
        })
    }

    /// The bucket's URL, for messages.
    pub fn address(&self) -> &str {
        self.bucket.base_url().as_str()
    }

    /// Makes one request, and returns any answer that does not call for another attempt.
    pub fn call(&self, method: Method, call: &Call) -> Result<Answer> {
        let url = match call.key {
            Some(key) => self.bucket.object_url(&format!("{}{key}", self.prefix)),
            None => self.bucket.base_url().clone(),
        };
        let signed = rusty_s3::signing::sign(
            &jiff::Timestamp::now(),
            method,
            url,
            self.credentials.key(),
            self.credentials.secret(),
            self.credentials.token(),
            self.bucket.region(),
            SIGNATURE_SECONDS,
            call.query.iter().copied(),
            call.headers.iter().copied(),
        );
        let exchange = || -> Result<Answer, ureq::Error> {
            let mut request = Request::builder().method(method.to_str()).uri(signed.as_str());
            for (name, value) in call.headers {
                request = request.header(*name, *value);
            }
            // A server that refuses a long body hangs up while it is being sent, and its answer is lost.
            if call.body.len() > MAX_UNANNOUNCED_BYTES {
                request = request.header("expect", "100-continue");
            }
            let (head, body) = match method {
                Method::Put => self.agent.run(request.body(call.body)?),
                _ => self.agent.run(request.body(())?),
            }?
            .into_parts();
            let mut answer =
                Answer { status: head.status.as_u16(), headers: head.headers, body: Vec::new() };
            let limit = call.max_answer_bytes.max(MAX_ANSWER_BYTES);
            body.into_reader().take(limit).read_to_end(&mut answer.body)?;
            Ok(answer)
        };
        // The server may have closed a connection that was kept for reuse. Every request can be repeated.
        let outcome = match exchange() {
            Err(ureq::Error::Io(_)) => exchange(),
            outcome => outcome,
        };
        let why = match outcome {
            Ok(answer) if answer.status < 500 && ![408, 409, 429].contains(&answer.status) => {
                return Ok(answer);
            }
            Ok(answer) => answer.describe(),
            // This error would repeat the signed URL.
            Err(ureq::Error::BadUri(_)) => "it is not a valid address".into(),
            Err(error) => error.to_string(),
        };
        bail!("{}: {why}", self.address())
    }

    /// Reads from the bucket, with a few more attempts if it is unavailable.
    fn read(&self, what: &str, call: &Call) -> Result<Answer, StoreError> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            match (self.call(Method::Get, call), pauses.next()) {
                (Ok(answer), _) if answer.status == 200 => return Ok(answer),
                (Ok(answer), _) => {
                    let why = answer.describe();
                    return Err(StoreError::Refused(error!(
                        "{} refuses {what}: {why}",
                        self.address()
                    )));
                }
                (Err(_), Some(pause)) => std::thread::sleep(pause),
                (Err(error), None) => return Err(StoreError::Unavailable(error)),
            }
        }
    }

    /// Stores an object unless it exists. It does exist if an earlier attempt's answer got lost.
    pub fn put_new(&self, key: &str, content: &[u8]) -> Result<()> {
        let digest = content_md5(content);
        let headers = &[("content-md5", &*digest), ("if-none-match", "*")];
        let answer = self.call(
            Method::Put,
            &Call { key: Some(key), headers, body: content, ..Call::default() },
        )?;
        if ![200, 412].contains(&answer.status) {
            let (address, why) = (self.address(), answer.describe());
            bail!("{address} refuses to store {}{key}: {why}", self.prefix);
        }
        Ok(())
    }

    fn each_page(
        &self,
        (prefix, after, delimiter): (&str, &str, &str),
        mut on_page: impl FnMut(Page) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let prefix = format!("{}{prefix}", self.prefix);
        let after =
            if after.is_empty() { String::new() } else { format!("{}{after}", self.prefix) };
        let mut next = Some((after, String::new()));
        while let Some(marker) = next {
            let mut query = vec![
                ("delimiter", delimiter),
                ("encoding-type", "url"),
                ("key-marker", &marker.0),
                ("prefix", &prefix),
                ("version-id-marker", &marker.1),
            ];
            query.retain(|(_, value)| !value.is_empty());
            query.push(("versions", ""));
            let answer = self.read("the listing", &Call { query: &query, ..Call::default() })?;
            let page =
                Page::parse(&answer.text()).context(self.address()).map_err(StoreError::Refused)?;
            next = page.next.clone();
            if next.as_ref() == Some(&marker) {
                return Err(StoreError::Refused(error!(
                    "{}: its listing does not advance",
                    self.address()
                )));
            }
            on_page(page)?;
        }
        Ok(())
    }

    pub fn hosts(&self) -> Result<Vec<String>, StoreError> {
        let mut hosts = Vec::new();
        self.each_page(("", "", "/"), |page| {
            let name = |prefix: &String| {
                Some(prefix.strip_prefix(&self.prefix)?.strip_suffix('/')?.to_owned())
            };
            hosts.extend(page.prefixes.iter().filter_map(name));
            Ok(())
        })?;
        hosts.sort();
        hosts.dedup();
        Ok(hosts)
    }

    pub fn list(&self, prefix: &str, after: &str, on_page: OnPage) -> Result<(), StoreError> {
        let mut versions = OldestVersions::default();
        self.each_page((prefix, after, ""), |page| on_page(versions.add(page, &self.prefix)))
    }

    pub fn get(&self, object: &StoredObject) -> Result<Fetched, StoreError> {
        let query = Vec::from_iter(object.version.as_deref().map(|id| ("versionId", id)));
        let call = Call {
            key: Some(&object.key),
            query: &query,
            max_answer_bytes: object.size,
            ..Call::default()
        };
        let answer = self.read("the object", &call)?;
        let until = answer.headers.get("x-amz-object-lock-retain-until-date");
        let until = until.and_then(|value| value.to_str().ok()?.parse::<jiff::Timestamp>().ok());
        Ok(Fetched { content: answer.body, retained_until: until.map(|time| time.as_second()) })
    }

    /// The number of days for which the bucket locks new objects, if it does and may be asked.
    pub fn default_retention_days(&self) -> Option<i64> {
        let call = Call { query: &[("object-lock", "")], ..Call::default() };
        let text = self.read("its object lock", &call).ok()?.text();
        let number = |name| {
            element(&text, name)?.trim().parse::<u16>().ok().filter(|n| *n > 0).map(i64::from)
        };
        number("Days").or(number("Years").map(|years| years * 365))
    }
}
