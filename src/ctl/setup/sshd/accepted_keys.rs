//! Which keys sshd accepts for an account, as far as its files tell.

use super::{
    config_files::{self, MAIN_FILE},
    effective::{LineKind, SshdSettings, expand},
    key_filter,
};
use crate::setup::wildcards::expand_wildcards;
use nix::unistd::User;
use people::Credential;
use std::collections::HashSet;

pub struct AcceptedKeys {
    pub uses_pam: bool,
    /// Whether the two sets are all, and no command supplies more.
    pub is_complete: bool,
    /// These are fingerprints.
    pub keys: HashSet<String>,
    pub authorities: HashSet<String>,
}

impl AcceptedKeys {
    /// `None` if sshd does not tell its settings, as it does only to root.
    pub fn of(user: &User) -> Option<Self> {
        let main = String::from_utf8_lossy(&std::fs::read(MAIN_FILE).ok()?).into_owned();
        let site = config_files::without_our_file(&main);
        let settings = SshdSettings::read(Some(&user.name), Some(&site)).ok()?;
        let files = settings.files(LineKind::Keys).into_iter().map(|name| expand(name, user));
        let files = files.flat_map(|path| expand_wildcards(&path));
        let mut accepted = Self {
            uses_pam: settings.is("usepam", "yes"),
            is_complete: settings.command(LineKind::Keys).is_none(),
            keys: HashSet::new(),
            authorities: HashSet::new(),
        };
        for text in files.filter_map(|path| key_filter::read(user, &path, false)) {
            for line in String::from_utf8_lossy(&text).lines() {
                let options = line.split(" AAAA").next().unwrap_or_default().to_lowercase();
                match options.contains("cert-authority") {
                    true => accepted.authorities.extend(key_in(line)),
                    false => accepted.keys.extend(key_in(line)),
                }
            }
        }
        for text in settings.values("trustedusercakeys").flat_map(std::fs::read) {
            accepted.authorities.extend(String::from_utf8_lossy(&text).lines().filter_map(key_in));
        }
        Some(accepted)
    }
}

/// The key of a line of `authorized_keys`, after any options.
fn key_in(line: &str) -> Option<String> {
    let words = Vec::from_iter(line.split_whitespace());
    let mut pairs = words.windows(2).filter(|_| !words[0].starts_with('#'));
    Some(pairs.find_map(|pair| Credential::parse(&pair.join(" ")))?.fingerprint())
}
