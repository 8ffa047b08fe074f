//! Whether anybody can log in to each shared account, and who.

use super::sshd::accepted_keys::AcceptedKeys;
use crate::findings::{Findings, Level};
use base::error::Error;
use config::{profile::Profile, wrapper::WrapperConfig};
use host::{accounts, gate};
use nix::unistd::User;
use people::{Authority, People};
use std::{
    collections::{BTreeSet, HashSet},
    path::Path,
};

pub struct SharedAccount<'a> {
    pub user: User,
    people: &'a People,
    keys: Option<AcceptedKeys>,
}

impl<'a> SharedAccount<'a> {
    /// Those that this host has.
    pub fn all(people: &'a People) -> Vec<Self> {
        let users = people.shared_accounts.iter().flat_map(|name| accounts::existing(name));
        users.map(|user| Self { keys: AcceptedKeys::of(&user), user, people }).collect()
    }

    fn may_accept(&self, fingerprint: &str, among: fn(&AcceptedKeys) -> &HashSet<String>) -> bool {
        let known = self.keys.as_ref().filter(|keys| keys.is_complete);
        known.is_none_or(|known| among(known).contains(fingerprint))
            && !self.people.revoked_keys.contains(fingerprint)
    }

    /// The listed people whose keys sshd may accept.
    pub fn members(&self) -> BTreeSet<&'a String> {
        let owners =
            self.people.owners.iter().filter(|(key, _)| self.may_accept(key, |all| &all.keys));
        owners.map(|(_, name)| name).filter(|name| self.people.groups.contains_key(*name)).collect()
    }

    pub fn authorities(&self) -> impl Iterator<Item = &'a Authority> {
        self.people
            .authorities
            .iter()
            .filter(|one| self.may_accept(&one.fingerprint, |all| &all.authorities))
    }

    pub fn is_supervised(&self, config: &WrapperConfig) -> bool {
        gate::is_supervised(&self.user, &[], &config.supervised_groups()) == Some(true)
    }

    fn is_rescue_user(&self, config: &WrapperConfig) -> bool {
        let User { name, uid, gid, .. } = &self.user;
        let gids = accounts::credentials(name, *uid, *gid).map(|ids| ids.all_groups());
        config.is_rescue_user(name, &gids.unwrap_or_default())
    }

    /// Whether a login that has no person is refused.
    pub fn refuses_strangers(&self, config: &WrapperConfig) -> bool {
        let groups = accounts::groups_of(&self.user.name).unwrap_or_default();
        self.people.default_person.is_none()
            && !self.is_rescue_user(config)
            && !config.profile.for_user(&self.user.name, &groups).is_some_and(Profile::only_records)
    }

    /// Whether sshd trusts an authority that is not listed, which may have certified a listed key.
    fn may_accept_by_certificate(&self) -> bool {
        let People { owners, revoked_keys, groups, .. } = self.people;
        let mut authorities = self.keys.iter().flat_map(|keys| &keys.authorities);
        authorities.any(|key| !owners.contains_key(key) && !revoked_keys.contains(key))
            && owners
                .iter()
                .any(|(key, name)| !revoked_keys.contains(key) && groups.contains_key(name))
    }

    /// Why no login can have a person, and the remedy.
    fn why_nobody(&self) -> Option<(&'static str, &'static str)> {
        if self.members().is_empty()
            && self.authorities().next().is_none()
            && !self.may_accept_by_certificate()
        {
            let remedy = "list a key that is in the account's authorized_keys, or its authority";
            Some(("no key that sshd accepts for it belongs to a person", remedy))
        } else if self.keys.as_ref().is_some_and(|keys| !keys.uses_pam) {
            Some(("sshd reports keys only through PAM", "set `UsePAM yes` in sshd_config"))
        } else if !gate::gets_keys_from_sshd() {
            Some(("sshd does not report keys to the gate's PAM module", "sessionctl gate on"))
        } else {
            None
        }
    }

    /// Reports it if nobody would get in, or be named, once the account is supervised.
    pub fn check_way_in(&self, findings: &mut Findings, config: &WrapperConfig, file: &Path) {
        let (Some((why, remedy)), name) = (self.why_nobody(), &self.user.name) else { return };
        let (level, what) = match self.refuses_strangers(config) {
            true => (Level::Error, format!("everybody is locked out of {name}: {why}")),
            false => (Level::Warning, format!("no key names a person in {name}: {why}")),
        };
        findings.add(level, Error::new(what).in_file(file), Some(remedy));
    }
}

pub fn check(
    findings: &mut Findings,
    (people, file): (&People, &Path),
    accounts: &[SharedAccount],
    config: &WrapperConfig,
) {
    let mut warn =
        |what: Error, remedy| findings.add(Level::Warning, what.in_file(file), Some(remedy));
    for name in &people.shared_accounts {
        match accounts::existing(name) {
            Err(unknown) => warn(unknown, "check the spelling"),
            Ok(user) if user.name != *name => {
                warn(error!("this host calls {name} {}", user.name), "write that name")
            }
            Ok(_) => {}
        }
    }
    for account in accounts {
        let name = &account.user.name;
        if !account.is_supervised(config) {
            warn(
                error!("{name} is not supervised, so its people are not recorded"),
                "sessionctl enable USER",
            );
        } else if account.is_rescue_user(config) {
            let what = error!("{name} is a rescue user, so it lets in keys that are nobody's");
            warn(what, "give the rescue user an account of their own");
        }
    }
    let is_listed = |one: &&Authority| people.groups.keys().any(|name| one.may_name(name));
    for authority in people.authorities.iter().filter(|one| one.names.is_empty()).filter(is_listed)
    {
        let what =
            error!("whoever can choose a key ID at this authority can take a listed person's name");
        let remedy = "if a requester chooses it, limit it with `names`, such as `names: ci-*`";
        findings.add(Level::Note, what.at_line(authority.line).in_file(file), Some(remedy));
    }
    for account in accounts.iter().filter(|account| account.is_supervised(config)) {
        account.check_way_in(findings, config, file);
    }
}
