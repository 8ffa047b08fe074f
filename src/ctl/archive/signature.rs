//! Signs a request to S3 with Signature Version 4, in its `Authorization` header.

use super::credentials::Credentials;
use base::text::{hex, sha256_hex};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};
use std::collections::BTreeMap;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub struct Request<'a> {
    pub method: &'a str,
    /// These two are encoded, and the query is sorted.
    pub path: &'a str,
    pub query: &'a str,
    /// By their names in lower case. `host` is among them.
    pub headers: BTreeMap<&'a str, String>,
    pub body: &'a [u8],
}

impl Request<'_> {
    pub fn sign(&mut self, credentials: &Credentials, region: &str, time: Timestamp) {
        let body_digest = hex(digest::digest(&digest::SHA256, self.body).as_ref());
        let (day, time) = (time.strftime("%Y%m%d").to_string(), time.strftime("%Y%m%dT%H%M%SZ"));
        let Self { method, path, query, headers, .. } = self;
        headers.insert("x-amz-date", time.to_string());
        headers.insert("x-amz-content-sha256", body_digest.clone());
        headers.extend(credentials.token.clone().map(|token| ("x-amz-security-token", token)));
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let lines =
            String::from_iter(headers.iter().map(|(name, value)| format!("{name}:{value}\n")));
        let digest =
            sha256_hex(&format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{body_digest}"));
        let scope = format!("{day}/{region}/s3/aws4_request");
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{digest}");
        let signature = [&*day, region, "s3", "aws4_request", &text].iter().fold(
            format!("AWS4{}", credentials.secret).into_bytes(),
            |key, text| {
                hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes())
                    .as_ref()
                    .into()
            },
        );
        let (key, signature) = (&credentials.key, hex(&signature));
        headers.insert(
            "authorization",
            format!("AWS4-HMAC-SHA256 Credential={key}/{scope}, SignedHeaders={names}, Signature={signature}"),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_in_amazons_documentation_gets_its_signature() {
        let credentials = Credentials {
            key: "AKIAIOSFODNN7EXAMPLE".into(),
            secret: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into(),
            token: None,
        };
        let headers =
            [("host", "examplebucket.s3.amazonaws.com".into()), ("range", "bytes=0-9".into())];
        let mut request = Request {
            method: "GET",
            path: "/test.txt",
            query: "",
            headers: headers.into(),
            body: b"",
        };
        request.sign(&credentials, "us-east-1", "2013-05-24T00:00:00Z".parse().unwrap());
        let signature = "=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        assert!(request.headers["authorization"].ends_with(signature));
    }
}
