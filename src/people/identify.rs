//! Who is behind a key, a certificate or a login.

use super::{
    credential::Credential,
    file::{Authority, People},
};
use base::{
    error::Result,
    text::{sanitized, truncated},
};
use rpc::proto::Login;
use ssh_key::Certificate;

#[derive(Debug, PartialEq)]
pub struct Person {
    pub name: String,
    pub groups: Vec<String>,
    /// If only a certificate names them, the groups of its authority.
    limit: Option<Vec<String>>,
}

impl Person {
    /// Whether they count in this group if their local account has it.
    pub fn may_have(&self, group: &String) -> bool {
        self.limit.as_ref().is_none_or(|limit| limit.contains(group))
    }
}

/// The start of a certificate's key ID, for a message.
fn shown_id(certificate: &Certificate) -> String {
    sanitized(truncated(certificate.key_id(), 64))
}

impl People {
    /// A listed person's groups. Anybody else has none.
    pub fn groups_of(&self, name: &str) -> Vec<String> {
        self.groups.get(name).cloned().unwrap_or_default()
    }

    pub fn listed(&self, name: &str) -> Person {
        Person { name: name.into(), groups: self.groups_of(name), limit: None }
    }

    /// Whether an authority could give somebody this name.
    pub fn may_be_certified(&self, name: &str) -> bool {
        self.check_person(name).is_ok() && self.authorities.iter().any(|one| one.may_name(name))
    }

    pub fn may_log_in(&self, name: &str) -> bool {
        !self.is_revoked(name) && (self.groups.contains_key(name) || self.may_be_certified(name))
    }

    /// Whether this can be, or has been, a person's name.
    pub fn may_know(&self, name: &str) -> bool {
        self.is_revoked(name) || self.may_log_in(name)
    }

    fn authority_of(&self, credential: &Credential) -> Option<&Authority> {
        let fingerprint = credential.authority()?;
        self.authorities.iter().find(|authority| authority.fingerprint == fingerprint)
    }

    /// `None` if the file does not know the credential, and an error if it bars it. The caller has
    /// seen proof of the private key, and has checked a certificate's signature and dates.
    pub fn identify(&self, credential: &Credential) -> Result<Option<Person>> {
        let key = credential.fingerprint();
        if [&key]
            .into_iter()
            .chain(&credential.authority())
            .any(|one| self.revoked_keys.contains(one))
        {
            bail!("the key {key}, or its authority, is revoked");
        }
        let owner = self.owners.get(&key);
        let person = match credential.certificate().zip(self.authority_of(credential)) {
            Some((certificate, authority)) => {
                Some(self.certified(certificate, authority, owner)?)
            }
            None => owner.map(|name| self.listed(name)),
        };
        match person {
            Some(person) if self.is_revoked(&person.name) => bail!("{} is revoked", person.name),
            person => Ok(person),
        }
    }

    fn certified(
        &self,
        certificate: &Certificate,
        authority: &Authority,
        owner: Option<&String>,
    ) -> Result<Person> {
        let (name, id) = (certificate.key_id(), || shown_id(certificate));
        self.check_person(name)
            .map_err(|why| error!("the certificate's key ID `{}` is no name: {why}", id()))?;
        if !authority.may_name(name) {
            bail!("the certificate's authority may not issue the key ID `{}`", id());
        }
        if let Some(owner) = owner.filter(|owner| *owner != name) {
            bail!("the certificate names {}, but its key is {owner}'s", id());
        }
        let mut person = self.listed(name);
        if owner.is_none() {
            person.groups.retain(|group| authority.groups.contains(group));
            person.limit = Some(authority.groups.clone());
        }
        let principals = certificate.valid_principals().iter();
        person.groups.extend(principals.filter(|one| authority.groups.contains(one)).cloned());
        Ok(person)
    }

    /// Every name under which the file knows the holder of a credential, even one that it bars.
    pub fn names_of(&self, credential: &Credential) -> Vec<String> {
        let certificate = self.authority_of(credential).and(credential.certificate());
        let certified = certificate.map(|one| truncated(one.key_id(), 255).into());
        self.owners.get(&credential.fingerprint()).cloned().into_iter().chain(certified).collect()
    }

    /// Says that a credential is nobody's.
    pub(super) fn why_unknown(credential: &Credential) -> String {
        let key = credential.fingerprint();
        match credential.authority() {
            Some(authority) => format!(
                "people.yaml has neither the key {key} nor its certificate's authority {authority}"
            ),
            None => format!("people.yaml does not have the key {key}"),
        }
    }

    /// The one person whose keys sshd has reported. `None` if the file knows none of them.
    pub fn behind(&self, auth_info: &[String]) -> Result<Option<Person>> {
        let mut found = None::<Person>;
        for credential in Credential::all_in(auth_info) {
            match (&found, self.identify(&credential)?) {
                (Some(first), Some(second)) if first.name != second.name => {
                    bail!("the keys of both {} and {} were used", first.name, second.name)
                }
                (None, person) => found = person,
                (Some(_), _) => {}
            }
        }
        Ok(found)
    }

    /// Whether this is an SSH login to a shared account.
    pub fn needs_person(&self, login: &Login) -> bool {
        let names = [&login.user, &login.account, &login.typed_user];
        login.kind == "ssh" && names.into_iter().any(|name| self.is_shared(name))
    }

    /// The person of a login that needs one. A login that has been given a person keeps them, or
    /// is refused.
    pub fn of_login(&self, login: &Login) -> Result<Person> {
        let reported = if login.auth_info_is_from_pam { &login.auth_info[..] } else { &[] };
        let is_theirs = |name: &String| ["", name].contains(&&*login.person);
        let known = self.behind(reported)?.filter(|person| is_theirs(&person.name));
        let by_default = self.default_person.as_ref().filter(|name| is_theirs(name));
        if let Some(person) = known.or_else(|| by_default.map(|name| self.listed(name))) {
            return Ok(person);
        }
        if !login.person.is_empty() {
            bail!("people.yaml no longer says that this login's key is {}'s", login.person);
        }
        let why = match Credential::all_in(reported).next() {
            Some(credential) => Self::why_unknown(&credential),
            None if login.auth_info_is_from_pam => "this login was not made with a key".into(),
            None => "sshd has not passed this login's key to the gate's PAM module".into(),
        };
        bail!("{} is a shared account, and {why}", login.account_name())
    }

    /// The login with its person as the `user`, if that is a change.
    pub fn named(&self, login: &Login) -> Option<Login> {
        let person = match &*login.person {
            "" if self.needs_person(login) => self.of_login(login).ok()?.name,
            name if name.is_empty() || name == login.user => return None,
            name => name.into(),
        };
        let mut named = Login { account: login.account_name().into(), person, ..login.clone() };
        if named.typed_user.is_empty() && named.user != named.account {
            named.typed_user.clone_from(&named.user);
        }
        named.user.clone_from(&named.person);
        Some(named)
    }

    /// The groups that the file gives a login, or why that has no rights at all.
    pub fn groups_of_login(&self, login: &Login) -> Result<Vec<String>> {
        if login.person.is_empty() && !self.needs_person(login) {
            return Ok(self.groups_of(&login.user));
        }
        let person = self.of_login(login)?;
        if login.person.is_empty() {
            bail!("people.yaml has just changed; try again");
        }
        Ok(person.groups)
    }
}
