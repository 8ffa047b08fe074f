//! An archive in an S3-compatible bucket.

use super::{
    answer::Answer,
    credentials::{self, Credentials, variable},
    format,
    listing::{OldestVersions, Page, element},
    object::{Fetched, Lock, OnPage, StoreError, StoredObject},
    signature::{self, encode},
};
use base::error::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use daemon_config::archive::{ArchiveConfig, Encryption};
use host::registry::random_id;
use jiff::Timestamp;
use md5::{Digest, Md5};
use std::{
    io::Read,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};
use ureq::{
    Agent, Proxy,
    http::{Method, Request, Uri},
    tls::{Certificate, RootCerts, TlsConfig},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A transfer may take any time, as long as it does not stand still for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// The limit for an answer's head, and for any whole answer that is no object, however they drip in.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// Servers refuse a signature whose time is off by three times this.
const CLOCK_TOLERANCE_SECONDS: u64 = 300;
/// The limit for any answer that is not an object.
const MAX_ANSWER_BYTES: u64 = 16 << 20;
const MAX_UNANNOUNCED_BYTES: usize = 32 << 10;
/// The pauses before a reader's further attempts. The shipper has a back-off of its own.
const RETRY_PAUSES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(500), Duration::from_secs(2)];

pub struct S3 {
    agent: Agent,
    /// The bucket's URL, which ends with a slash.
    url: Uri,
    region: String,
    prefix: String,
    credentials: Credentials,
    encryption_headers: Vec<(&'static str, String)>,
    /// Whether the server has refused `If-None-Match`.
    is_unconditional: AtomicBool,
    /// By how many seconds the server's clock is ahead, once it has refused a request for that.
    pub clock_difference: AtomicI64,
}

/// A request. Its query must be sorted by name.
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
        .timeout_recv_response(Some(ANSWER_TIMEOUT))
        .user_agent(concat!("sessionctl/", env!("CARGO_PKG_VERSION")));
    Ok(settings.build().new_agent())
}

/// Whether the server's certificate is not valid by this host's clock.
fn is_out_of_date(error: &ureq::Error) -> bool {
    use tokio_rustls::rustls::{CertificateError as Why, Error};
    let ureq::Error::Io(error) = error else { return false };
    matches!(
        error.get_ref().and_then(|inner| inner.downcast_ref()),
        Some(Error::InvalidCertificate(
            Why::ExpiredContext { .. } | Why::NotValidYetContext { .. }
        ))
    )
}

impl S3 {
    pub fn new(config: &ArchiveConfig, bucket: &str, prefix: &str) -> Result<Self> {
        let first_of = |names: [&str; 2]| names.into_iter().find_map(variable);
        let region = config.region.clone().or(first_of(["AWS_REGION", "AWS_DEFAULT_REGION"]));
        let region = region.unwrap_or("us-east-1".into());
        let given =
            config.endpoint.clone().or(first_of(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]));
        let url = match given {
            Some(endpoint) => format!("{}/{bucket}/", endpoint.trim().trim_end_matches('/')),
            // A dot in a host name would not match the certificate's wildcard.
            None if bucket.contains('.') => format!("https://s3.{region}.amazonaws.com/{bucket}/"),
            None => format!("https://{bucket}.s3.{region}.amazonaws.com/"),
        };
        let is_plain =
            |url: &Uri| matches!(url.scheme_str(), Some("http" | "https")) && url.query().is_none();
        let Some(url) = url.parse().ok().filter(is_plain).filter(|_| !url.contains(['@', '#']))
        else {
            bail!("write the archive's endpoint as https://HOST or https://HOST:PORT")
        };
        let algorithm = match (config.encryption, &config.kms_key) {
            (Some(Encryption::Aes256), Some(_)) => {
                bail!("`kms_key` needs `encryption = \"aws:kms\"`")
            }
            (Some(Encryption::Aes256), None) => Some("AES256".into()),
            (None, None) => None,
            _ => Some("aws:kms".into()),
        };
        let kms_key = config.kms_key.as_deref().map(|key| key.trim().to_owned());
        let headers = [
            ("x-amz-server-side-encryption", algorithm),
            ("x-amz-server-side-encryption-aws-kms-key-id", kms_key),
        ];
        Ok(Self {
            credentials: credentials::load(config.credentials_file.as_deref())?,
            agent: agent(config, url.scheme_str() == Some("https"))?,
            url,
            region,
            prefix: prefix.into(),
            encryption_headers: headers
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?)))
                .collect(),
            is_unconditional: false.into(),
            clock_difference: 0.into(),
        })
    }

    /// The bucket's URL, for messages.
    pub fn address(&self) -> String {
        self.url.to_string()
    }

    fn exchange(&self, method: &Method, call: &Call) -> Result<Answer, ureq::Error> {
        let key = call.key.map(|key| format!("{}{key}", self.prefix)).unwrap_or_default();
        let key = Vec::from_iter(key.split('/').map(encode)).join("/");
        let query = call.query.iter().map(|(name, value)| format!("{name}={}", encode(value)));
        let query = &Vec::from_iter(query).join("&");
        let host = ("host", self.url.authority().map_or("", |authority| authority.as_str()));
        let mut signed = signature::Request {
            method: method.as_str(),
            path: &format!("{}{key}", self.url.path()),
            query,
            headers: call
                .headers
                .iter()
                .chain([&host])
                .map(|(name, value)| (*name, (*value).into()))
                .collect(),
            body: call.body,
        };
        let time = Timestamp::now().as_second().saturating_add(self.clock_difference.load(Relaxed));
        signed.sign(
            &self.credentials,
            &self.region,
            Timestamp::from_second(time).unwrap_or_default(),
        );
        let mark = if query.is_empty() { "" } else { "?" };
        let mut request =
            Request::builder().method(method).uri(format!("{}{key}{mark}{query}", self.url));
        for (name, value) in signed.headers {
            request = request.header(name, value);
        }
        // A server that refuses a long body hangs up while it is being sent, and its answer is lost.
        if call.body.len() > MAX_UNANNOUNCED_BYTES {
            request = request.header("expect", "100-continue");
        }
        let answer = match *method {
            Method::PUT => {
                let request = self.agent.configure_request(request.body(call.body)?);
                self.agent.run(request.timeout_recv_body(Some(ANSWER_TIMEOUT)).build())
            }
            _ => {
                let request = self.agent.configure_request(request.body(())?);
                let time_limit = (call.max_answer_bytes == 0).then_some(ANSWER_TIMEOUT);
                self.agent.run(request.timeout_recv_body(time_limit).build())
            }
        };
        let (head, body) = answer?.into_parts();
        let mut answer =
            Answer { status: head.status.as_u16(), headers: head.headers, body: Vec::new() };
        let limit = call.max_answer_bytes.max(MAX_ANSWER_BYTES);
        body.into_reader().take(limit).read_to_end(&mut answer.body)?;
        Ok(answer)
    }

    /// Goes by the server's clock from now on, if that may be why it has refused a request.
    fn adopts_clock_of(&self, answer: &Answer) -> bool {
        let Some(time) = answer.date().filter(|_| [400, 403].contains(&answer.status)) else {
            return false;
        };
        let difference = time - Timestamp::now().as_second();
        let is_off = difference.unsigned_abs() > CLOCK_TOLERANCE_SECONDS;
        self.clock_difference.swap(if is_off { difference } else { 0 }, Relaxed) != 0 || is_off
    }

    /// Makes one request, and returns any answer that does not call for another attempt.
    pub fn call(&self, method: &Method, call: &Call) -> Result<Answer> {
        // The server may have closed a connection that was kept for reuse. Every request can be repeated.
        let outcome = match self.exchange(method, call) {
            Err(ureq::Error::Io(_)) => self.exchange(method, call),
            Ok(answer) if self.adopts_clock_of(&answer) => self.exchange(method, call),
            outcome => outcome,
        };
        let why = match outcome {
            Ok(answer) if !matches!(answer.status, 408 | 409 | 429 | 500 | 502..) => {
                return Ok(answer);
            }
            Ok(answer) => answer.describe(&self.region),
            Err(error) if is_out_of_date(&error) => {
                format!("{error}; unless the certificate has expired, this host's clock is wrong")
            }
            Err(error) => error.to_string(),
        };
        bail!("{}: {why}", self.address())
    }

    /// Reads from the bucket, with a few more attempts if it is unavailable.
    fn read(&self, what: &str, call: &Call) -> Result<Answer, StoreError> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            match (self.call(&Method::GET, call), pauses.next()) {
                (Ok(answer), _) if answer.status == 200 => return Ok(answer),
                (Ok(answer), _) => {
                    let why = answer.describe(&self.region);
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

    /// Asks to store an object, if the server allows only on the condition that it does not exist.
    pub fn put(&self, key: &str, body: &[u8], digest: &str) -> Result<Answer> {
        let attempt = |condition: Option<(&str, &str)>| {
            let encryption = self.encryption_headers.iter().map(|(name, value)| (*name, &**value));
            let headers =
                &Vec::from_iter(encryption.chain([("content-md5", digest)]).chain(condition));
            self.call(&Method::PUT, &Call { key: Some(key), headers, body, ..Call::default() })
        };
        if self.is_unconditional.load(Relaxed) {
            return attempt(None);
        }
        let answer = attempt(Some(("if-none-match", "*")))?;
        if ![400, 501].contains(&answer.status) {
            return Ok(answer);
        }
        let second = attempt(None)?;
        self.is_unconditional.fetch_or(second.status == 200, Relaxed);
        // A bucket that demands the condition has refused for another reason the first time.
        Ok(if answer.status == 400 && second.status != 200 { answer } else { second })
    }

    /// Stores an object unless it exists. It does exist if an earlier attempt's answer got lost.
    pub fn put_new(&self, key: &str, content: &[u8]) -> Result<()> {
        let digest = content_md5(content);
        let answer = self.put(key, content, &digest)?;
        // Some servers ignore the condition, and refuse to replace an object as they refuse any
        // write. Only a copy under a new key tells the two apart.
        if answer.confirms(content)
            || (answer.status == 403
                && self
                    .put(&format::key_of_copy(key, &random_id::<4>()?), content, &digest)?
                    .confirms(content))
        {
            return Ok(());
        }
        let (address, why) = (self.address(), answer.describe(&self.region));
        bail!("{address} has not stored {}{key}: {why}", self.prefix)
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
        let until = answer.header("x-amz-object-lock-retain-until-date");
        let lock = Lock {
            until: until.and_then(|text| text.parse().ok()).map(Timestamp::as_second),
            can_be_lifted: answer
                .header("x-amz-object-lock-mode")
                .is_some_and(|mode| mode.eq_ignore_ascii_case("governance")),
        };
        Ok(Fetched { content: answer.body, lock })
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
