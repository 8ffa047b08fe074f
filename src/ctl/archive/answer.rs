//! What an S3 server has answered, and what that means.

use super::listing::element;
use base::text::{hex, sanitized, truncated};
use md5::{Digest, Md5};
use ureq::http::HeaderMap;

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    fn code(&self) -> String {
        element(&self.text(), "Code").unwrap_or_default()
    }

    /// The server's time, in seconds since the Unix epoch.
    pub fn date(&self) -> Option<i64> {
        Some(jiff::fmt::rfc2822::parse(self.header("date")?).ok()?.timestamp().as_second())
    }

    /// Whether it shows that the storage has `content`. Any proxy can answer with status 200.
    pub fn confirms(&self, content: &[u8]) -> bool {
        let is_of_s3 = ["x-amz-request-id", "x-amz-version-id", "x-amz-server-side-encryption"]
            .iter()
            .any(|name| self.header(name).is_some());
        match (self.status, self.header("etag")) {
            // The tag of an encrypted object is not its digest.
            (200, Some(tag)) if self.body.trim_ascii().is_empty() => {
                is_of_s3 || tag.trim_matches('"').eq_ignore_ascii_case(&hex(&Md5::digest(content)))
            }
            // The key has a digest of the content, so an object with that key has this content.
            (412, _) => self.code() == "PreconditionFailed",
            _ => false,
        }
    }

    /// The error's message is left out, since it can repeat the access key.
    pub fn describe(&self, own_region: &str) -> String {
        let (code, region) = (self.code(), element(&self.text(), "Region"));
        let region = self.header("x-amz-bucket-region").or(region.as_deref());
        let advice = match (self.status, &*code, region.filter(|region| *region != own_region)) {
            (200, ..) => {
                "; that is not how S3 confirms an object, so a proxy may have answered".into()
            }
            (301 | 307 | 400, _, Some(region)) => {
                format!(
                    "; the bucket's region is {}, and not {own_region}",
                    sanitized(truncated(region, 64))
                )
            }
            (_, "AuthorizationHeaderMalformed" | "PermanentRedirect" | "InvalidRegion", _) => {
                format!("; the bucket's region is not {own_region}")
            }
            (_, "RequestTimeTooSkewed", _) => "; this host's clock is wrong".into(),
            (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken", _) => {
                "; the credentials are wrong".into()
            }
            (_, "AccessDenied", _) => {
                "; a policy lacks this host or an action, or demands `encryption` or a `kms_key`"
                    .into()
            }
            _ => String::new(),
        };
        format!("status {} {}", self.status, sanitized(truncated(&code, 64))).trim_end().to_owned()
            + &advice
    }
}
