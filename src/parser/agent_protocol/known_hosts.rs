//! Finds the names of a host key in `known_hosts` files.

use super::request::plain_key;
use base64::{Engine, engine::general_purpose::STANDARD};
use policy::Glob;
use ring::hmac;
use ssh_key::{Certificate, HashAlg, PublicKey};

pub struct KnownHosts(pub String);

struct KnownHostsLine<'a> {
    marker: &'a str,
    hosts: &'a str,
    key: &'a str,
}

/// A name to test against hashed entries and patterns, from which no name can be read.
pub struct Candidate<'a> {
    pub host: &'a str,
    pub port: Option<u16>,
}

impl KnownHosts {
    fn lines(&self) -> impl Iterator<Item = KnownHostsLine<'_>> {
        self.0.lines().filter_map(|line| {
            let mut fields = line.split_ascii_whitespace().peekable();
            let marker = fields.next_if(|first| first.starts_with('@')).unwrap_or_default();
            let (hosts, key) =
                (fields.next().filter(|hosts| !hosts.starts_with('#'))?, fields.nth(1)?);
            Some(KnownHostsLine { marker, hosts, key })
        })
    }

    /// Returns the key's host names, or `None` if it is unknown or revoked. The list is empty if no
    /// name can be determined. `typed`, the host on the command line, comes first if it is listed.
    pub fn names_of(
        &self,
        host_key: &[u8],
        candidates: &[Candidate],
        typed: Option<&str>,
    ) -> Option<Vec<String>> {
        let key = STANDARD.encode(plain_key(host_key)?);
        let certificate = Certificate::from_bytes(host_key)
            .ok()
            .filter(|certificate| certificate.cert_type().is_host());
        let authority = certificate.as_ref().and_then(|certificate| {
            let signer = PublicKey::from(certificate.signature_key().clone());
            certificate.validate([&signer.fingerprint(HashAlg::Sha256)]).ok()?;
            Some(STANDARD.encode(signer.to_bytes().ok()?))
        });
        let mut names: Option<Vec<String>> = None;
        for line in
            self.lines().filter(|line| line.key == key || Some(line.key) == authority.as_deref())
        {
            match (line.marker, &certificate) {
                ("@revoked", _) => return None,
                ("", _) if line.key == key => {
                    let confirmed = candidates
                        .iter()
                        .filter(|candidate| line.is_for(candidate))
                        .map(|candidate| candidate.host.into());
                    names.get_or_insert_default().extend(confirmed.chain(line.plain_names()));
                }
                ("@cert-authority", Some(certificate)) if line.key != key => {
                    let port = candidates.first().and_then(|candidate| candidate.port);
                    for principal in certificate.valid_principals() {
                        // A wildcard principal names no host, but can confirm the typed one.
                        let host = match typed {
                            _ if !principal.contains(['*', '?']) => Some(principal.to_lowercase()),
                            Some(typed) if matches_pattern(principal, typed) => Some(typed.into()),
                            _ => None,
                        };
                        if line
                            .is_for(&Candidate { host: host.as_ref().unwrap_or(principal), port })
                        {
                            names.get_or_insert_default().extend(host);
                        }
                    }
                }
                _ => {}
            }
        }
        let mut names = names?;
        names.sort_by_key(|name| Some(name.as_str()) != typed);
        names.dedup();
        Some(names)
    }

    /// Whether some key is on file for this host.
    pub fn has(&self, candidate: &Candidate) -> bool {
        self.lines().any(|line| line.marker.is_empty() && line.is_for(candidate))
    }
}

impl KnownHostsLine<'_> {
    fn plain_names(&self) -> impl Iterator<Item = String> {
        let plain = self.hosts.split(',').filter(|name| !name.contains(['|', '*', '?', '!']));
        plain.map(|name| {
            name.strip_prefix('[')
                .and_then(|rest| rest.split(']').next())
                .unwrap_or(name)
                .to_lowercase()
        })
    }

    fn is_for(&self, Candidate { host, port }: &Candidate) -> bool {
        let with_port = port.filter(|port| *port != 22).map(|port| format!("[{host}]:{port}"));
        with_port.as_deref().into_iter().chain([*host]).any(|name| self.matches_name(name))
    }

    fn matches_name(&self, name: &str) -> bool {
        if let Some((salt, hash)) =
            self.hosts.strip_prefix("|1|").and_then(|rest| rest.split_once('|'))
        {
            let (Ok(salt), Ok(hash)) = (STANDARD.decode(salt), STANDARD.decode(hash)) else {
                return false;
            };
            return hmac::verify(
                &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &salt),
                name.as_bytes(),
                &hash,
            )
            .is_ok();
        }
        let matches = |pattern: &str| matches_pattern(pattern, name);
        let patterns = || self.hosts.split(',');
        patterns().any(matches)
            && !patterns().filter_map(|pattern| pattern.strip_prefix('!')).any(matches)
    }
}

fn matches_pattern(pattern: &str, name: &str) -> bool {
    // These patterns have no character classes, so a bracket is literal.
    Glob::parse(&pattern.to_lowercase().replace('[', "\\["))
        .is_ok_and(|glob| glob.matches(name.as_bytes()))
}
